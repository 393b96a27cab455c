// About `wanted` round values between the two ends, with their labels.
function ticks([low, high], wanted) {
  const rough = (high - low) / wanted, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999), found = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    const value = Number((k * step).toPrecision(10));
    found.push([value, value && Math.abs(value) < 1e-3 ? value.toExponential() : String(value)]);
  }
  return found;
}

function padded([low, high]) {
  const margin = 0.08 * (high - low) || 0.1 * Math.abs(high) || 1e-3;
  return [low - margin, high + margin];
}

function drawAxes(svg, [left, top, width, height], nanoseconds, [low, high], title) {
  for (const [value, label] of ticks([low, high], height / 22)) {
    const y = top + (height * (high - value)) / (high - low);
    add(svg, "path", { d: `M${left - 3},${y}h${width + 3}`, stroke: value ? "#edf0f3" : "#c4c9cf" });
    add(svg, "text", { x: left - 5, y: y + 4, "text-anchor": "end", class: "y-tick" }, label);
  }
  for (const [value] of ticks([0, nanoseconds], 7))
    add(svg, "path", { d: `M${left + (width * value) / nanoseconds},${top + height}v4`, stroke: "#8793a0" });
  add(svg, "path", { d: `M${left},${top}v${height}h${width}`, fill: "none", stroke: "#8793a0" });
  add(svg, "text", { transform: `translate(10,${top + height / 2}) rotate(-90)`, "text-anchor": "middle" }, title);
}

function drawTrace(figure, samples, dt, unit) {
  const length = samples.length / 2, before = samples.subarray(0, length), after = samples.subarray(length);
  const difference = after.map((value, i) => value - before[i]), nanoseconds = length * dt * 1e9;
  const svg = add(figure, "svg", { viewBox: "0 0 330 270", role: "img" });
  const upper = [64, 8, 252, 130], lower = [64, 158, 252, 76];
  const [range, change] = [padded(extent(samples)), padded(extent([0, ...extent(difference)]))];
  drawAxes(svg, upper, nanoseconds, range, `amplitude (${unit})`);
  drawAxes(svg, lower, nanoseconds, change, "after − before");
  for (const [value, label] of ticks([0, nanoseconds], 7))
    add(svg, "text", { x: lower[0] + (lower[2] * value) / nanoseconds, y: 250, "text-anchor": "middle", class: "x-tick" }, label);
  add(svg, "text", { x: lower[0] + lower[2] / 2, y: 265, "text-anchor": "middle" }, "time (ns)");
  polyline(svg, after, range, upper, { stroke: AFTER });
  polyline(svg, before, range, upper, { stroke: BEFORE, "stroke-dasharray": "4 3" });
  polyline(svg, difference, change, lower, { stroke: "#566270" });
}

function showWaveforms({ total, gates }) {
  if (!total) {
    for (const node of document.querySelectorAll("#plays, [href='#plays']")) node.remove();
    return;
  }
  if (gates.length < total) byId("waveform-note").textContent = `The first ${count(gates.length)} of ${count(total)} are listed.`;
  gates.forEach((gate, i) => add(byId("gate"), "option", { value: i }, gate.name));
  byId("gate").onchange = () => {
    const gate = gates[byId("gate").value];
    byId("traces").replaceChildren();
    for (const [label, unit, samples] of gate?.traces ?? []) {
      const figure = add(byId("traces"), "figure");
      add(figure, "figcaption", {}, label);
      drawTrace(figure, floats(samples), gate.dt, unit);
    }
  };
  byId("gate").onchange();
}
