// Polls the recorder, and draws the header. The chosen market is kept in the address, so it can be linked to.

import { drawMarket, drawMarketNote } from "./market.js";
import { drawStreams } from "./streams.js";
import { byId, duration, element, number, secondsBetween, utc } from "./text.js";

let status = null;
let coverage = null;

async function get(route, parameters = {}) {
  const response = await fetch(`page/${route}?${new URLSearchParams(parameters)}`, {
    signal: AbortSignal.timeout(route === "status" ? 10_000 : 130_000),
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** Runs `work` again and again while the tab is visible. Returns a function that brings the next run forward. */
function repeat(seconds, work) {
  let wake;
  (async () => {
    for (;;) {
      const woken = new Promise((resolve) => (wake = resolve));
      const started = performance.now();
      if (!document.hidden || status === null) await work().catch(console.error);
      // A slow query is repeated rarely, so that an open page never keeps the recorder's host busy.
      const pause = Math.max(seconds * 1000, 3 * (performance.now() - started));
      await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, pause))]);
    }
  })();
  return () => wake();
}

function chosenMarket() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  const streams = status?.streams ?? [];
  const isWanted = (stream) => stream.venue === wanted.get("venue") && stream.symbol === wanted.get("symbol");
  const first = streams.find(isWanted) ?? streams[0];
  if (!first) return null;
  const own = streams.filter((stream) => stream.venue === first.venue && stream.symbol === first.symbol);
  const periods = own.map((stream) => stream.period).filter(Boolean);
  const period = periods.includes(byId("period").value) ? byId("period").value : periods[0];
  return { venue: first.venue, symbol: first.symbol, streams: own, periods, period };
}

function drawHealth(label, tone, problems) {
  Object.assign(byId("health"), { textContent: label, className: `pill ${tone}` });
  document.title = `${label} · ticklake`;
  // Left alone while unchanged, so that its text can be selected.
  if (byId("problems").textContent !== problems.map(([, text]) => text).join("")) {
    byId("problems").replaceChildren(...problems.map(([tone, text]) => element("li", tone, text)));
  }
}

function drawHeader() {
  const problems = status.problems.map((problem) => ["bad", problem.message]);
  const label = ["Healthy", "1 problem"][problems.length] ?? `${problems.length} problems`;
  if (status.reload_error) problems.push(["warn", `The config on disk was refused: ${status.reload_error}`]);
  drawHealth(label, status.problems.length ? "bad" : "good", problems);
  byId("simulated").hidden = !status.is_simulated;
  byId("clock").textContent = `${utc(status.as_of)} UTC`;

  const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
  const toneOf = (...checks) => (status.problems.some((problem) => checks.includes(problem.check)) ? "bad" : "");
  const ago = (time) => (time ? `${duration(secondsBetween(time, status.as_of))} ago` : "never");
  const live = sum(status.streams, (stream) => stream.state === "live");
  const figures = [
    ["Streams live", `${number(live)} of ${number(status.streams.length)}`, toneOf("streams", "venue")],
    ["Messages a second", number(sum(status.streams, (stream) => stream.rate ?? 0))],
    ["Writer lag", duration(Math.max(...status.venues.map((venue) => venue.writer_lag))), toneOf("writer", "journal")],
    ["Reconnects", number(sum(status.venues, (venue) => venue.reconnects))],
    ["Rejects", number(sum(status.venues, (venue) => venue.rows.rejects ?? 0))],
    ["Disk free", status.disk ? `${number(status.disk.free / 1e9, 1)} GB` : "–", toneOf("disk")],
    ...Object.entries(status.jobs).map(([name, job]) => [`Last ${name}`, ago(job.succeeded_at), toneOf(name)]),
    ["Up for", duration(secondsBetween(status.started_at, status.as_of))],
  ];
  const tile = ([name, value, tone]) => element("div", "", element("dt", "", name), element("dd", tone, value));
  byId("figures").replaceChildren(...figures.map(tile));
}

const redrawStreams = () => status && drawStreams(status, coverage, chosenMarket());

const refreshMarket = repeat(3, async () => {
  const market = chosenMarket();
  if (!market) return drawMarketNote("No market is being recorded yet.");
  const { venue, symbol, period } = market;
  try {
    await drawMarket(market, await get("market", { venue, symbol, ...(period && { period }) }));
  } catch (error) {
    drawMarketNote(error.message);
  }
});

const refreshCoverage = repeat(5, async () => {
  coverage = await get("coverage", { hours: byId("hours").value }).catch((error) => ({ error: error.message }));
  redrawStreams();
});

const refreshStatus = repeat(1, async () => {
  const hadMarket = chosenMarket() !== null;
  try {
    status = await get("status");
  } catch {
    document.body.className = "unreachable";
    return drawHealth("Unreachable", "bad", [["bad", "The recorder does not answer. This is what it last said."]]);
  }
  document.body.className = "";
  drawHeader();
  redrawStreams();
  if (!hadMarket) refreshMarket();
});

addEventListener("hashchange", () => (redrawStreams(), refreshMarket()));
document.addEventListener("visibilitychange", () => (refreshStatus(), refreshCoverage(), refreshMarket()));
byId("filter").addEventListener("input", redrawStreams);
byId("hours").addEventListener("change", refreshCoverage);
byId("period").addEventListener("change", refreshMarket);
