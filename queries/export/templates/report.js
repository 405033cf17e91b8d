"use strict";
// A venue's text goes into the page only as textContent, and never to Plotly, which would read it as markup.

const byId = (id) => document.getElementById(id);
const { start, step, markets, channels } = JSON.parse(byId("data").textContent);
const MINUTE = 60000, DAY = 1440 * MINUTE, LISTED_GAPS = 500;
const UP = "#1f9d74", DOWN = "#d6493f", BLUE = "#3572c6", AMBER = "#e2b53e", GRID = "#e9edf2";
const OPTIONS = { responsive: true, displayModeBar: false, doubleClick: "reset" };
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#39434f" };

// Plotly shows a time without a zone as it is, whatever the reader's own zone.
const moment = (ms) => new Date(start + ms).toISOString().slice(0, -1);
const clock = (ms) => (ms >= DAY ? "24:00:00" : moment(ms).slice(11, 19));
const fixed = (digits) => (value) => value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
// Rounded down, so that only a whole day reads 100%.
const percent = (share) => fixed(2)(Math.floor(share * 10000 + 1e-9) / 100) + "%";

function duration(ms) {
  if (ms < MINUTE) return `${fixed(ms < 1000 ? 3 : 1)(ms / 1000)} s`;
  const minutes = Math.floor(ms / MINUTE);
  return minutes < 60 ? `${minutes} min ${Math.floor(ms / 1000) % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function drawTable(table, columns, rows, sorted) {
  table.replaceChildren();
  const head = table.createTHead().insertRow(), body = table.createTBody();
  for (const column of columns) {
    const cell = head.appendChild(document.createElement("th"));
    cell.textContent = column.title;
    cell.classList.toggle("text", !column.show);
    if (sorted?.column === column) cell.ariaSort = sorted.sign > 0 ? "ascending" : "descending";
    cell.onclick = () => {
      const sign = sorted?.column === column ? -sorted.sign : column.show ? -1 : 1;
      const order = (a, b) => (a === null) - (b === null) || sign * (column.show ? a - b : String(a).localeCompare(b));
      drawTable(table, columns, [...rows].sort((a, b) => order(a[column.key], b[column.key])), { column, sign });
    };
  }
  for (const row of rows) {
    const line = body.insertRow();
    line.market = row.market ?? row;
    line.tabIndex = 0;
    line.onclick = () => choose(line.market, true);
    line.onkeydown = (event) => event.key === "Enter" && line.onclick();
    for (const { key, show, tone } of columns) {
      const cell = line.insertCell(), value = row[key];
      cell.textContent = value === null ? "–" : show ? show(value, row) : value;
      cell.className = show ? (value !== null && tone?.(value)) || "" : "text";
    }
  }
  markChosen();
}

const NAMES = [{ title: "Venue", key: "venue" }, { title: "Symbol", key: "symbol" }];
const MARKET_COLUMNS = [
  ...NAMES,
  { title: "Kind", key: "kind" },
  { title: "Close", key: "close", show: String },
  { title: "Change", key: "change", show: (v) => (v > 0 ? "+" : "") + fixed(2)(v * 100) + "%", tone: (v) => v && (v > 0 ? "up" : "down") },
  { title: "Trades", key: "trades", show: fixed(0) },
  { title: "Traded value", key: "quote_volume", show: (v, row) => `${fixed(v < 100 ? 2 : 0)(v)} ${row.quote ?? ""}` },
  { title: "Spread, bps", key: "spread_bps", show: fixed(2) },
  { title: "Least coverage", key: "coverage", show: percent, tone: (v) => v < 0.99 && "down" },
  { title: "Gaps", key: "gaps", show: fixed(0), tone: (v) => v && "down" },
];
const GAP_COLUMNS = [
  ...NAMES,
  { title: "Stream", key: "stream" },
  { title: "Reason", key: "reason" },
  { title: "From", key: "first", show: clock },
  { title: "To", key: "last", show: clock },
  { title: "Length", key: "length", show: duration },
];

function drawTables() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const shown = markets.filter((m) => words.every((word) => `${m.venue} ${m.symbol}`.toLowerCase().includes(word)));
  drawTable(byId("markets"), MARKET_COLUMNS, shown);
  const gaps = shown.flatMap((market) => market.streams.flatMap((stream) => stream.gaps
    .filter(([, , , isRepaired]) => !isRepaired)
    .map(([first, last, reason]) => (
      { market, venue: market.venue, symbol: market.symbol, stream: stream.name, reason, first, last, length: last - first }
    ))));
  gaps.sort((a, b) => b.length - a.length);
  drawTable(byId("gaps"), GAP_COLUMNS, gaps.slice(0, LISTED_GAPS));
  byId("gaps").hidden = !gaps.length;
  const total = shown.reduce((sum, market) => sum + market.gaps, 0), listed = Math.min(gaps.length, LISTED_GAPS);
  byId("gap-count").textContent = !total ? "None." : listed < total ? `The ${listed} longest of ${fixed(0)(total)}.` : "Longest first.";
}

function tradingTraces(series) {
  const x = series.minute.map((minute) => moment((minute + step / 2) * MINUTE)), width = step * MINUTE * 0.8;
  const volume = (name, color, y) => ({ type: "bar", name, x, y, width, yaxis: "y2", marker: { color } });
  const { open, high, low, close } = series;
  const traces = [
    { type: "candlestick", name: "Price", x, open, high, low, close, showlegend: false,
      increasing: { line: { color: UP, width: 1 }, fillcolor: UP }, decreasing: { line: { color: DOWN, width: 1 }, fillcolor: DOWN } },
    { name: "Mid price, where nothing traded", x, y: series.mid, mode: "markers", marker: { color: "#8793a1", size: 3 } },
    volume("Taker buys", UP, series.buy_volume),
    volume("Taker sells", DOWN, series.volume.map((all, i) => (series.buy_volume[i] === null ? null : all - series.buy_volume[i]))),
    volume("Volume", BLUE, series.volume.map((all, i) => (series.buy_volume[i] === null ? all : null))),
    { name: "Spread", x, y: series.spread, yaxis: "y3", mode: "markers", marker: { color: BLUE, size: x.length < 200 ? 6 : 3 }, showlegend: false },
  ];
  return traces.filter((trace) => (trace.y ?? trace.close).some((value) => value !== null));
}

function coverageTraces(streams) {
  const trace = (name, color, spansOf) => {
    const bars = streams.flatMap((stream, y) => spansOf(stream).map(([first, last, reason]) => ({ y, first, last, reason })));
    return {
      type: "scatter", name, yaxis: "y4", mode: "lines", fill: "toself", fillcolor: color, hoverinfo: "text", hoveron: "points",
      line: { color, width: 1.5 }, // the outline keeps a gap of a second in sight
      x: bars.flatMap(({ first, last }) => [first, last, last, first, first].map(moment).concat(null)),
      y: bars.flatMap(({ y }) => [y - 0.3, y - 0.3, y + 0.3, y + 0.3, y - 0.3, null]),
      text: bars.flatMap(({ first, last, reason }) => Array(6).fill(`${reason ?? name}, ${clock(first)} to ${clock(last)}`)),
    };
  };
  return [
    trace("Recorded", "#a9c6ec", (stream) => stream.spans),
    trace("Repaired gap", AMBER, (stream) => stream.gaps.filter((gap) => gap[3])),
    trace("Gap", "#8f1d16", (stream) => stream.gaps.filter((gap) => !gap[3])),
  ].filter((trace) => trace.x.length);
}

// The part of the day in which a market has anything to show.
function extent(series, streams) {
  const minutes = series ? [series.minute[0], series.minute.at(-1) + step] : [];
  const times = [...minutes.map((minute) => minute * MINUTE), ...streams.flatMap((stream) => stream.spans.flat())];
  if (!times.length) return [0, DAY];
  const first = Math.min(...times), last = Math.max(...times), margin = Math.max(3 * MINUTE, (last - first) / 50);
  return [Math.max(0, first - margin), Math.min(DAY, last + margin)];
}

function drawMarket({ series, streams }) {
  const traces = [...(series ? tradingTraces(series) : []), ...coverageTraces(streams)];
  const panels = [
    ["y", "Price", 270, { exponentformat: "none", fixedrange: false }],
    ["y2", "Volume", 100, {}],
    ["y3", "Spread, bps", 100, { rangemode: "tozero" }],
    ["y4", "Coverage", Math.max(60, 22 * streams.length), {
      range: [streams.length - 0.5, -0.5], showgrid: false, tickvals: streams.map((_, index) => index),
      ticktext: streams.map(({ name, share }) => (share === null ? name : `${name}  ${percent(share)}`)),
    }],
  ];
  const SPACE = 34, height = panels.reduce((sum, panel) => sum + panel[2] + SPACE, 0);
  const layout = {
    font: FONT, height: height + 70, margin: { l: 70, r: 24, t: 0, b: 70 }, barmode: "stack", hovermode: "closest", annotations: [],
    showlegend: true, legend: { orientation: "h", traceorder: "normal", y: -0.05, yanchor: "top" },
    xaxis: {
      type: "date", range: extent(series, streams).map(moment), anchor: "free", position: 0, gridcolor: GRID, rangeslider: { visible: false },
      hoverformat: "%H:%M:%S", tickformatstops: [{ dtickrange: [null, MINUTE - 1], value: "%H:%M:%S" }, { dtickrange: [MINUTE, null], value: "%H:%M" }],
    },
  };
  let top = height;
  for (const [axis, title, size, extra] of panels) {
    top -= SPACE;
    const isEmpty = !traces.some((trace) => (trace.yaxis ?? "y") === axis);
    layout[axis.replace("y", "yaxis")] = {
      domain: [(top - size) / height, top / height], gridcolor: GRID, zeroline: false, automargin: true, ticklabelstandoff: 6,
      fixedrange: true, visible: !isEmpty, ...extra,
    };
    const text = `<b>${title}</b>${isEmpty ? ": nothing recorded" : ""}`;
    layout.annotations.push({ text, xref: "paper", yref: "paper", x: 0, y: top / height, xanchor: "left", yanchor: "bottom", showarrow: false });
    top -= size;
  }
  Plotly.newPlot("chart", traces, layout, OPTIONS);
}

function drawCoverage() {
  const [y, x] = [0, 1].map((index) => [...new Set(channels.map((row) => row[index]))].sort());
  const z = y.map((venue) => x.map((channel) => channels.find((row) => row[0] === venue && row[1] === channel)?.[2] ?? null));
  const heatmap = {
    type: "heatmap", x, y, z, zmin: 0, zmax: 1, xgap: 3, ygap: 3, showscale: false, hoverinfo: "skip",
    colorscale: [[0, "#f0a8a2"], [0.9, "#fbe3b0"], [0.99, "#eef3c8"], [1, "#b5e2cf"]],
    text: z.map((row) => row.map((share) => (share === null ? "" : percent(share)))), texttemplate: "%{text}", textfont: FONT,
  };
  const axis = { type: "category", showgrid: false, ticks: "", automargin: true, fixedrange: true };
  const layout = { font: FONT, height: 34 * y.length + 34, margin: { l: 70, r: 24, t: 28, b: 4 } };
  Plotly.newPlot("coverage", [heatmap], { ...layout, xaxis: { ...axis, side: "top" }, yaxis: { ...axis, autorange: "reversed" } }, OPTIONS);
}

let chosen = null;

function markChosen() {
  for (const line of byId("markets").rows) line.classList.toggle("chosen", line.market === chosen);
}

function choose(market, shouldScroll) {
  chosen = market;
  markChosen();
  byId("chosen").textContent = `${market.symbol} on ${market.venue}`;
  byId("range").textContent = market.open === null ? "" :
    `Open ${market.open}, high ${market.high}, low ${market.low}, close ${market.close} ${market.quote ?? ""}`;
  drawMarket(market);
  if (shouldScroll) byId("chosen").scrollIntoView({ block: "nearest" });
}

byId("filter").oninput = drawTables;
drawTables();
choose(markets[0], false);
if (channels.length) drawCoverage();
