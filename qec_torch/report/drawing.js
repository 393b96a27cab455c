"use strict";
// Names come from users' files, so they only ever reach the page through textContent.
const byId = (id) => document.getElementById(id);
const floats = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const count = (n) => n.toLocaleString("en-US");
const percent = (x) => (Number.isFinite(x) ? `${x > 0 ? "+" : ""}${(100 * x).toFixed(0)}%` : "–");
const fixed = (x) => (Number.isFinite(x) ? x.toFixed(2) : "–");
const share = (x) => (Number.isFinite(x) ? `${x >= 1 ? 100 : (100 * x).toPrecision(3)}%` : "–");
const BEFORE = "#d55e00", AFTER = "#0072b2", MISSING = "#c4c9cf";

function number(x, digits = 3) {
  if (!Number.isFinite(x)) return "–";
  const size = Math.abs(x);
  return size && (size < 1e-3 || size >= 1e4) ? x.toExponential(digits - 1) : String(Number(x.toPrecision(digits)));
}

// To the second digit of its uncertainty, where it has one.
function measured(x, uncertainty) {
  const digits = Math.floor(Math.log10(Math.abs(x))) - Math.floor(Math.log10(uncertainty)) + 2;
  return number(x, Number.isFinite(digits) ? Math.min(7, Math.max(2, digits)) : 6);
}

function prefixed(unit, value) {
  const choices = new Map([["Hz", [["GHz", 1e9], ["MHz", 1e6], ["kHz", 1e3]]], ["s", [["s", 1], ["µs", 1e-6], ["ns", 1e-9]]], ["1/s", [["1/µs", 1e6]]]]);
  return choices.get(unit)?.find(([, size]) => value >= size) ?? [unit, 1];
}

function add(parent, tag, attributes = {}, text = "") {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return low <= high ? [low, high] : [0, 0];
}

function polyline(svg, values, [low, high], [left, top, width, height], attributes) {
  const points = Array.from(values, (value, i) =>
    `${left + (width * (i + 0.5)) / values.length},${top + height * (high > low ? (high - value) / (high - low) : 0.5)}`);
  add(svg, "polyline", { points: points.join(" "), fill: "none", "stroke-width": 1.5, ...attributes });
}

function colour(stops, fraction) {
  if (Number.isNaN(fraction)) return MISSING;
  const at = Math.min(1, Math.max(0, fraction)) * (stops.length - 1), i = Math.min(Math.floor(at), stops.length - 2);
  return `rgb(${stops[i].map((channel, k) => Math.round(channel + (at - i) * (stops[i + 1][k] - channel)))})`;
}

// The first row is the heading.
function fillTable(table, [heading, ...rows]) {
  table.replaceChildren();
  if (!heading) return;
  const head = add(add(table, "thead"), "tr"), body = add(table, "tbody");
  for (const text of heading) add(head, "th", {}, text);
  for (const cells of rows) {
    const row = add(body, "tr");
    for (const text of cells) add(row, "td", {}, text);
  }
}
