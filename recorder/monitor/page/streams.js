// The table of streams, by market, each with its timeline.

import { byId, duration, element, number, secondsBetween, utc } from "./text.js";

const MOST_MARKETS = 100;
const FAILING = ["stale", "disconnected", "refused"];

export function drawStreams(status, coverage, chosen) {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const markets = new Map();
  for (const stream of status.streams) {
    const text = [stream.venue, stream.symbol, stream.channel, stream.period, stream.state].join(" ").toLowerCase();
    const key = JSON.stringify([stream.venue, stream.symbol]);
    if (words.every((word) => text.includes(word))) markets.set(key, [...(markets.get(key) ?? []), stream]);
  }
  const isFailing = (streams) => streams.some((stream) => FAILING.includes(stream.state));
  const shown = [...markets.values()].sort((a, b) => isFailing(b) - isFailing(a)).slice(0, MOST_MARKETS);
  const timelines = new Map(coverage?.streams?.map(([key, timeline]) => [JSON.stringify(key), timeline]));

  const table = document.querySelector("#streams table");
  const bodies = shown.map((streams) => {
    const { venue, symbol } = streams[0];
    const link = element("a", "", symbol);
    link.href = `#${new URLSearchParams({ venue, symbol })}`;
    const heading = Object.assign(element("th", "", link, element("small", "", venue)), { colSpan: 7 });
    const rows = streams.map((stream) => {
      const timeline = timelines.get(JSON.stringify([venue, symbol, stream.channel, stream.period]));
      return row(stream, status.as_of, timeline, coverage);
    });
    const isChosen = venue === chosen?.venue && symbol === chosen?.symbol;
    return element("tbody", isChosen ? "chosen" : "", element("tr", "", heading), ...rows);
  });
  const axis = table.tHead.cloneNode(true);
  axis.querySelector("#axis").replaceChildren(coverage?.streams ? ends(coverage) : "");
  update(table, element("table", "", axis, ...bodies));

  const notes = [coverage?.error];
  if (markets.size > shown.length) notes.push(`Filter to see the other ${markets.size - shown.length} markets.`);
  if (!markets.size) notes.push(status.streams.length ? "No stream matches the filter." : "No streams yet.");
  byId("streams-note").textContent = notes.filter(Boolean).join(" ");
}

function row(stream, now, timeline, coverage) {
  const state = element("td", `state ${stream.state}`, stream.state);
  state.title = stream.cause ?? "";
  const missing = element("td", "number", timeline?.gaps ? duration(timeline.missing) : "–");
  missing.title = timeline ? `Unrepaired gaps: ${timeline.gaps}` : "";
  return element(
    "tr",
    "",
    element("td", "", [stream.channel, stream.period].join(" ").trim()),
    state,
    element("td", "number", stream.rate === null ? "–" : number(stream.rate, 1)),
    element("td", "number optional", stream.lag === null ? "–" : `${number(stream.lag * 1000)} ms`),
    element("td", "number optional", stream.last_message ? duration(secondsBetween(stream.last_message, now)) : "–"),
    element("td", "", element("div", "timeline", ...(timeline ? stretches(timeline, coverage) : []))),
    missing,
  );
}

function stretches({ subscribed, marks }, coverage) {
  const [first, last] = [Date.parse(coverage.start), Date.parse(coverage.end)];
  const stretch = (kind, start, end, title) => {
    const made = element("i", kind);
    made.style.left = `min(${(100 * (start - first)) / (last - first)}%, 100% - 2px)`;
    made.style.width = `${(100 * (end - start)) / (last - first)}%`;
    made.title = `${title}\n${utc(start)} to ${utc(end)} UTC (${duration((end - start) / 1000)})`;
    return made;
  };
  return [
    ...subscribed.map(([start, end]) => stretch("recorded", start, end, "Subscribed")),
    ...marks.map(({ start, end, is_repaired, reason, count }) => {
      const title = `${count === 1 ? "Gap" : `${count} gaps`}: ${reason}${is_repaired ? ", repaired" : ""}`;
      return stretch(is_repaired ? "repaired" : "gap", start, end, title);
    }),
  ];
}

function ends({ start, end }) {
  const [from, to] = [utc(start), utc(end)];
  const label = from.slice(0, 10) === to.slice(0, 10) ? from.slice(11) : from.slice(5, 16);
  return element("div", "", element("span", "", label), element("span", "", "now"));
}

/** Makes `old` like `fresh` in place. Replacing it every second would lose clicks, focus and tooltips. */
function update(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName || old.nodeType === Node.TEXT_NODE) return old.replaceWith(fresh);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((child, index) => (index < olds.length ? update(olds[index], child) : old.append(child)));
  olds.slice(freshes.length).forEach((child) => child.remove());
}
