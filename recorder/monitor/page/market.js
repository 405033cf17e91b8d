// The chosen market's candles and book. plotly reads some text as markup, so it is given numbers and times alone.

import { byId, element, utc } from "./text.js";

// It is several megabytes, which the rest of the page does not wait for.
const plotly = new Promise((resolve, reject) => {
  const script = Object.assign(element("script"), { src: "page/plotly.js", onload: () => resolve(window.Plotly) });
  script.onerror = () => reject(new Error("The chart library did not load. Reload the page."));
  document.head.append(script);
});

export function drawMarketNote(text) {
  byId("candles-note").textContent = text;
}

export async function drawMarket(market, { candles, book }) {
  byId("market-name").replaceChildren(market.symbol, element("small", "", market.venue));
  const select = byId("period");
  if ([...select.options].map((option) => option.value).join() !== market.periods.join()) {
    select.replaceChildren(...market.periods.map((period) => element("option", "", period)));
  }
  Object.assign(select, { value: market.period, hidden: !market.period });
  drawBook(book, market.streams.find((stream) => stream.channel === "book"));
  const source = market.period ? "" : "Minute bars made from the recorded trades.";
  drawMarketNote(candles.length ? source : "No recent candles or trades.");
  byId("candles").hidden = !candles.length;
  if (candles.length) await drawCandles(candles, JSON.stringify([market.venue, market.symbol, market.period]));
}

async function drawCandles(candles, identity) {
  const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  const [x, column] = [candles.map((candle) => utc(candle.ts)), (name) => candles.map((candle) => candle[name])];
  const side = (name) => ({ line: { color: colour(name), width: 1 }, fillcolor: colour(name) });
  const axis = { gridcolor: colour("line"), zeroline: false, automargin: true };
  const prices = Object.fromEntries(["open", "high", "low", "close"].map((name) => [name, column(name)]));
  const traces = [
    { type: "candlestick", name: "", x, ...prices, increasing: side("good"), decreasing: side("bad") },
    { type: "bar", name: "volume", x, y: column("volume"), yaxis: "y2", marker: { color: colour("faint") } },
  ];
  const layout = {
    uirevision: identity, // keeps the visitor's zoom until another market is chosen
    showlegend: false,
    margin: { l: 4, r: 4, t: 6, b: 6 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: "system-ui, sans-serif", size: 11, color: colour("faint") },
    xaxis: { ...axis, type: "date", tickangle: 0, rangeslider: { visible: false }, anchor: "y2" },
    yaxis: { ...axis, side: "right", domain: [0.2, 1], tickformat: ",.10~r" },
    yaxis2: { visible: false, domain: [0, 0.17] },
  };
  await (await plotly).react(byId("candles"), traces, layout, { displayModeBar: false, responsive: true });
}

function drawBook(levels, stream) {
  const [bids, asks] = ["bid", "ask"].map((side) => levels.filter((level) => level.side === side));
  const total = (side) => side.reduce((sum, level) => sum + Number(level.size), 0);
  const most = Math.max(total(bids), total(asks));
  const [price, size] = ["price", "size"].map((name) => trimmer(levels.map((level) => level[name])));
  const ladder = (side, name, heading) => {
    const line = (...cells) => {
      const ordered = name === "bid" ? cells.reverse() : cells;
      ordered[1].classList.add("number");
      return element("tr", "", ...ordered);
    };
    const rows = side.map((level, index) => {
      const row = line(element("td", "price", price(level.price)), element("td", "", size(level.size)));
      row.style.setProperty("--depth", `${(100 * total(side.slice(0, index + 1))) / most}%`);
      return row;
    });
    const head = element("thead", "", line(element("th", "", heading), element("th", "", "Size")));
    return element("table", name, head, element("tbody", "", ...rows));
  };
  byId("book").replaceChildren(...(levels.length ? [ladder(bids, "bid", "Bid"), ladder(asks, "ask", "Ask")] : []));

  const [bid, ask] = [Number(bids[0]?.price), Number(asks[0]?.price)];
  byId("spread").textContent = bid && ask ? `spread ${((2e4 * (ask - bid)) / (ask + bid)).toFixed(2)} bp` : "";
  let note = "The book is empty, or its first snapshot is not stored yet.";
  if (!stream) note = "The book of this market is not recorded.";
  else if (stream.is_in_gap) note = `No book is shown during a gap (${stream.cause}).`;
  byId("book-note").textContent = levels.length ? "" : note;
}

/** Decimals arrive as exact text with twelve places. This cuts the zeros that a whole column ends in. */
function trimmer(texts) {
  const places = Math.max(0, ...texts.map((text) => text.split(".")[1].replace(/0+$/, "").length));
  return (text) => text.slice(0, text.indexOf(".") + (places && places + 1));
}
