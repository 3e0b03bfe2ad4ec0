// Power against time, as SVG. A point is [seconds, watts]; null watts leave a gap.

const LEFT = 48, RIGHT = 8, TOP = 8, BOTTOM = 22;

export class Chart {
  constructor(svg, [first, last], watts, tickSeconds, timeText) {
    const { width, height } = svg.getBoundingClientRect();
    const least = Math.min(0, ...watts), most = Math.max(1000, ...watts);
    const step = [500, 1000, 2000, 5000, 10000, 50000].find((size) => (most - least) / size <= 6) ?? 500000;
    const low = Math.floor(least / step) * step, high = Math.ceil(most / step) * step;
    const within = (time) => Math.min(Math.max(time, first), last);
    Object.assign(this, { svg, low, high });
    this.x = (time) => LEFT + ((within(time) - first) / (last - first)) * (width - LEFT - RIGHT);
    this.y = (power) => TOP + ((high - power) / (high - low)) * (height - TOP - BOTTOM);

    svg.replaceChildren();
    for (let power = low; power <= high; power += step) {
      this.line("grid", [[first, power], [last, power]]);
      this.#add("text", { x: LEFT - 6, y: this.y(power) + 4, "text-anchor": "end" }, `${power / 1000} kW`);
    }
    for (let time = Math.ceil(first / tickSeconds) * tickSeconds; time <= last; time += tickSeconds) {
      const x = this.x(time);
      if (x < width - 20) this.#add("text", { x, y: height - 4, "text-anchor": "middle" }, timeText(time));
    }
  }

  line(name, points) {
    let pen = "M", d = "";
    for (const [time, power] of points) {
      if (power !== null) d += `${pen}${this.x(time).toFixed(1)} ${this.y(power).toFixed(1)}`;
      pen = power === null ? "M" : "L";
    }
    this.#add("path", { class: name, d });
  }

  area(name, upper, lower) {
    this.line(name, [...upper, ...[...lower].reverse()]);
  }

  period(name, start, end) {
    this.area(name, [[start, this.high], [end, this.high]], [[start, this.low], [end, this.low]]);
  }

  #add(tag, attributes, text = "") {
    const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.textContent = text;
    this.svg.append(element);
  }
}
