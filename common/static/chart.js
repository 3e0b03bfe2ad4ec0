// Charts, by uPlot, in the page's own colours and on the home's clock.

import { h } from "./dom.js";
import { clock, localHour } from "./words.js";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function clockTicks(_, __, first, last) {
  const long = last - first > 7200, step = long ? 3600 : last - first > 1500 ? 900 : 300, ticks = [];
  for (let time = Math.ceil(first / step) * step; time <= last; time += step) {
    if (!long || localHour(time) % 6 === 0) ticks.push(time);
  }
  return ticks;
}

// Each line is { label, colour, shape: "steps" | "bars", dashed, unlisted }. `band` fills between the first two.
export function chart(label, lines, { unit, tick = unit, height = 180, band, bandLabel, xText, fromZero = true, leastTop = 0 }) {
  const canvas = h("div", { role: "img", "aria-label": label }), reading = h("span.reading", { "aria-hidden": "true" });
  const keys = [...lines.filter((line) => !line.unlisted), ...(band ? [{ label: bandLabel, colour: band }] : [])];
  const legend = h("p.legend", keys.map((key) => h("span", h("i", { style: { background: `var(--${key.colour})` } }), key.label)), reading);
  const made = h("div.chart", canvas, legend);
  let plot, data, shaded = [];

  const axis = { stroke: () => colour("soft"), grid: { stroke: () => colour("line"), width: 1 }, ticks: { show: false }, font: "12px system-ui, sans-serif" };
  const xTicks = (_, __, first, last) => data[0].filter((x, index) => x >= first && x <= last && index % Math.ceil(data[0].length / 5) === 0);
  const shade = ({ ctx, bbox }) => {
    ctx.fillStyle = colour("asked");
    for (const { start, end } of shaded) {
      const [left, right] = [start, end].map((time) => Math.min(Math.max(plot.valToPos(time, "x", true), bbox.left), bbox.left + bbox.width));
      ctx.fillRect(left, bbox.top, right - left, bbox.height);
    }
  };
  const read = ({ cursor: { idx } }) => {
    const values = idx == null ? [] : data.slice(1).map((series) => series[idx]).filter((value) => value != null);
    reading.textContent = values.length ? `${(xText ?? clock)(data[0][idx])}: ${values.map(unit).join(" · ")}` : "";
  };
  const bars = lines[0].shape === "bars", paths = { steps: uPlot.paths.stepped({ align: 1 }), bars: uPlot.paths.bars({ size: [0.7, 40] }) };
  // From the data, since around a single moment uPlot makes up a range of years.
  const xRange = () => {
    if (!data[0].length) return [null, null];
    const [first, last] = [data[0][0], data[0].at(-1)], margin = bars ? 0.6 : first === last ? 300 : 0;
    return [first - margin, last + margin];
  };
  const options = {
    height,
    padding: [8, 18, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: false } },
    scales: {
      x: { time: false, range: xRange },
      y: { range: (_, low, high) => uPlot.rangeNum(fromZero ? Math.min(low, 0) : low - 0.3, fromZero ? Math.max(high, leastTop) : high + 0.3, 0.05, true) },
    },
    axes: [
      { ...axis, size: 28, grid: { show: false }, splits: bars ? xTicks : clockTicks, values: (_, ticks) => ticks.map((x) => (xText ?? clock)(x)) },
      { ...axis, size: 58, space: 36, values: (_, ticks) => ticks.map((value) => tick(value)) },
    ],
    series: [{}, ...lines.map((line) => ({
      stroke: () => colour(line.colour),
      fill: bars ? () => colour(line.colour) : undefined,
      width: line.unlisted || bars ? 0.5 : 2,
      dash: line.dashed ? [5, 4] : undefined,
      paths: paths[line.shape],
      points: { show: false },
    }))],
    bands: band ? [{ series: [1, 2], fill: () => colour(band) }] : [],
    hooks: { drawAxes: [shade], setCursor: [read] },
  };

  function draw() {
    if (!data || !canvas.clientWidth) return;
    plot ??= new uPlot({ ...options, width: canvas.clientWidth }, data, canvas);
    plot.setSize({ width: canvas.clientWidth, height });
    plot.setData(data);
  }
  canvas.style.minHeight = `${height}px`;
  new ResizeObserver(() => (made.isConnected ? draw() : plot?.destroy())).observe(canvas);
  made.update = (series, periods = []) => {
    [data, shaded] = [series, periods];
    draw();
    return made;
  };
  return made;
}
