const HEAT = [[255, 250, 220], [250, 160, 70], [130, 10, 40]], MOST_LABELS = 150, LARGEST_RADIUS = 42, WORST = 6, UNUSUAL = 1.3;

function wedge([x, y], radius, from, to) {
  const point = (turn) => `${x + radius * Math.sin(2 * Math.PI * turn)},${y - radius * Math.cos(2 * Math.PI * turn)}`;
  const arc = (turn) => `A${radius},${radius} 0 0 1 ${point(turn)}`;
  return `M${to - from < 0.999 ? `${x},${y}L` : ""}${point(from)}${arc((from + to) / 2)}${arc(to)}Z`;
}

// Sizes a map to its places, and gives the radius at which neighbours touch.
function frame(svgs, places) {
  const [left, right] = extent(places.map((p) => p[0])), [top, bottom] = extent(places.map((p) => p[1]));
  const nearest = places.filter((_, i) => i % Math.ceil(places.length / 200) === 0)
    .map((p) => extent(places.map((q) => Math.hypot(p[0] - q[0], p[1] - q[1]) || NaN))[0] || 1).sort((a, b) => a - b);
  const radius = 0.5 * nearest[nearest.length >> 1], margin = 1.2 * radius;
  const [width, height] = [right - left + 2 * margin, bottom - top + 2 * margin];
  for (const svg of svgs) {
    svg.setAttribute("viewBox", [left - margin, top - margin, width, height].join(" "));
    svg.style.maxWidth = `${(LARGEST_RADIUS * width) / radius}px`;
  }
  return radius;
}

function labelQubits(svg, names, places, radius) {
  if (names.length > MOST_LABELS) return;
  const size = radius * Math.min(0.5, 2.6 / Math.max(...names.map((name) => String(name).length)));
  places.forEach(([x, y], i) => add(svg, "text", { x, y, class: "qubit", "stroke-width": size / 4 }, names[i]).style.fontSize = `${size}px`);
}

function legend(scale, stops, ends) {
  add(scale, "span", {}, ends[0]);
  add(scale, "div").style.background = `linear-gradient(to right, ${stops.map((stop) => `rgb(${stop})`)})`;
  add(scale, "span", {}, ends[1]);
}

function showStatedChip({ name, positions, qubits, pairs, findings }) {
  byId("stated").hidden = false;
  byId("stated-caption").textContent = `Stated errors of ${name}`;
  const svg = byId("chip-stated"), radius = frame([svg], positions);
  // Qubits and pairs each go by their own median, so that a bad one of either stands out.
  function shading(items) {
    const errors = items.map(({ error }) => error).filter(Boolean).sort((a, b) => a - b);
    return (error) => colour(HEAT, error ? Math.log(error / errors[(errors.length - 1) >> 1] / 0.75) / Math.log(3 / 0.75) : NaN);
  }
  const shade = shading(qubits), shadePair = shading(pairs);
  for (const { ends: [a, b], error, text } of pairs)
    add(add(svg, "path", { d: `M${positions[a]}L${positions[b]}`, stroke: shadePair(error), "stroke-width": radius / 3 }), "title", {}, text);
  qubits.forEach(({ name, error, text, isUsed, isUnusable }, i) => {
    const [cx, cy] = positions[i], ring = { stroke: isUsed ? "#1c2430" : "#8793a0", "stroke-width": radius / (isUsed ? 9 : 30) };
    if (isUnusable) ring["stroke-dasharray"] = radius / 6;
    add(add(svg, "circle", { cx, cy, r: 0.72 * radius, class: "stated", fill: isUnusable ? "#fff" : shade(error), ...ring }), "title", {}, `qubit ${name}: ${text}`);
  });
  labelQubits(svg, qubits.map(({ name }) => name), positions, 0.9 * radius);
  legend(byId("scale-stated"), HEAT, ["0.75 times the median", "3 times or more"]);
  for (const text of findings) add(byId("findings"), "p", {}, text);
}

function showChip(chip) {
  const size = chip.counts.length, sites = new Map();
  chip.positions.forEach((place, i) => sites.set(String(place), [...(sites.get(String(place)) ?? []), i]));
  const places = [...sites.values()].map(([i]) => chip.positions[i]), all = [...places, ...chip.qubitPositions];
  const radius = frame([byId("chip-rate"), byId("chip-change")], all);
  const qubitAt = new Map(chip.qubitPositions.map((place, i) => [String(place), String(chip.qubits[i])]));
  const qubit = (i) => qubitAt.get(String(chip.positions[i]));
  const detectors = (i) => `detector${chip.counts[i] > 1 ? "s" : ""} ${chip.detectors[i].map((d) => `D${d}`).join(", ")}` +
    (chip.counts[i] > chip.detectors[i].length ? `, … (${count(chip.counts[i])} in all)` : "");
  const label = (i) => (qubit(i) ? `qubit ${qubit(i)}, ` : "") + detectors(i);
  const expected = chip.expected && floats(chip.expected);
  const isLabelled = chip.qubits.length <= MOST_LABELS;
  let rates, epochs, lowest, highest;
  const panels = [
    { id: "rate", stops: HEAT, ends: ["", ""], of: (rate) => (rate - lowest) / (highest - lowest || 1) },
    { id: "change", stops: [[10, 90, 170], [245, 245, 245], [200, 60, 10]], ends: ["−75%", "+75%"], of: (_, change) => 0.5 + change / 1.5 },
  ];
  for (const panel of panels) {
    const svg = byId(`chip-${panel.id}`), scale = byId(`scale-${panel.id}`);
    const couplers = chip.couplers.map(([a, b]) => `M${chip.qubitPositions[a]}L${chip.qubitPositions[b]}`).join("");
    add(svg, "path", { d: couplers, stroke: "#dde2e8", "stroke-width": radius / 10 });
    chip.qubitPositions.forEach(([cx, cy], i) =>
      add(add(svg, "circle", { cx, cy, r: radius / 4, fill: isLabelled ? "#fff" : "#8793a0" }), "title", {}, `qubit ${chip.qubits[i]}`));
    panel.wedges = [];
    for (const members of sites.values()) {
      const total = members.reduce((sum, i) => sum + Math.sqrt(chip.counts[i]), 0);
      let turn = 0;
      for (const i of members) {
        const d = wedge(chip.positions[i], radius, turn, (turn += Math.sqrt(chip.counts[i]) / total));
        panel.wedges[i] = add(svg, "path", { d, class: "component", stroke: "#566270", "stroke-width": radius / 50 });
        add(panel.wedges[i], "title");
      }
    }
    labelQubits(svg, chip.qubits, chip.qubitPositions, radius);
    legend(scale, panel.stops, panel.ends);
  }
  const slider = byId("epoch");
  slider.oninput = () => {
    const now = rates.subarray(slider.value * size, (+slider.value + 1) * size), [first, last] = epochs[slider.value];
    [lowest, highest] = extent(now);
    [byId("scale-rate").firstChild.textContent, byId("scale-rate").lastChild.textContent] = [share(lowest), share(highest)];
    byId("epoch-label").textContent = !last ? "initial calibration" : first === last ? count(last) : `${count(first)} to ${count(last)}`;
    const change = (i) => (now[i] === rates[i] ? 0 : now[i] / rates[i] - 1);
    const text = (i) => `${label(i)}: ${share(now[i])}${Number.isFinite(change(i)) ? `, ${percent(change(i))}` : ""}`;
    for (const panel of panels) panel.wedges.forEach((node, i) => {
      node.setAttribute("fill", colour(panel.stops, panel.of(now[i], change(i))));
      node.firstChild.textContent = text(i);
    });
    const read = [...now.keys()].filter((i) => now[i] >= 0);
    const ratio = (i) => (expected ? -Math.log1p(-2 * now[i]) / expected[i] : NaN);
    const ratios = read.map(ratio).filter(Number.isFinite).sort((a, b) => a - b), usual = ratios[ratios.length >> 1];
    // A check of low weight can be far worse than it should be, and still not be among the highest.
    const unusual = read.filter((i) => ratio(i) > UNUSUAL * usual).sort((a, b) => ratio(b) - ratio(a));
    const worst = new Set([...read.sort((a, b) => now[b] - now[a]).slice(0, WORST), ...unusual.slice(0, WORST)]);
    fillTable(byId("worst"), [
      ["Worst detectors", "Measure qubit", "Rate", "Initially", "Change", "Times the usual"],
      ...[...worst].map((i) =>
        [detectors(i), qubit(i) ?? "–", share(now[i]), share(rates[i]), percent(change(i)), fixed(ratio(i) / usual)]),
    ]);
  };
  byId("whose").oninput = () => {
    const view = chip[byId("whose").value];
    [rates, epochs] = [floats(view.rates), view.epochs];
    slider.max = epochs.length - 1;
    slider.value = slider.max;
    slider.oninput();
  };
  byId("whose").value = chip.opensWith;
  byId("whose").oninput();
  if (!chip.hasCoordinates) byId("layout-note").textContent = "The circuit has no usable coordinates, so qubits are placed by their couplings.";
}
