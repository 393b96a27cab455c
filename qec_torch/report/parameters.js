function showParameters(table) {
  const PAGE = 12, NOTES = ["", "at a bound", "no detector sees it", "at a bound; no detector sees it"];
  const columns = Object.fromEntries(Object.entries(table.columns).map(([name, text]) => [name, floats(text)]));
  const trajectories = floats(table.trajectories), largest = columns.gain && extent(columns.gain)[1];
  if (!columns.gain) for (const node of document.querySelectorAll(".gain")) node.remove();
  const cut = table.names.length < table.total ? ` The ${count(table.names.length)} that come first or have a note are listed.` : "";
  const noted = [["Parameters at a bound", table.atBound], ["Parameters that no detector sees", table.unseen]];
  byId("parameter-notes").textContent = noted.filter(([, n]) => n).map(([text, n]) => `${text}: ${count(n)}.`).join(" ") + cut;
  let order = [], start = 0;
  function draw() {
    byId("rows").replaceChildren();
    for (const i of order.slice(start, start + PAGE)) {
      const row = add(byId("rows"), "tr");
      const [unit, size] = prefixed(table.units[table.unitOf[i]], Math.max(Math.abs(columns.learned[i]), Math.abs(columns.change[i])));
      add(row, "td", {}, table.names[i]);
      if (columns.gain) {
        const cell = add(row, "td", { class: "bar" }, (100 * columns.gain[i]).toFixed(Math.min(6, Math.max(2, 1 - Math.floor(Math.log10(100 * largest))) || 2)));
        cell.style.backgroundSize = `${Math.max(0, (100 * columns.gain[i]) / largest) || 0}% 70%`;
      }
      const cells = [measured(columns.learned[i] / size, columns.uncertainty[i] / size), number(columns.uncertainty[i] / size, 2), number(columns.change[i] / size)];
      for (const text of cells) add(row, "td", { class: "number" }, text);
      add(row, "td", {}, unit);
      for (const name of ["moved", "drift"]) add(row, "td", { class: "number" }, fixed(columns[name][i]));
      const path = trajectories.subarray(i * table.points, (i + 1) * table.points);
      // The height is at least ± 1σ, so that a parameter which has not really moved looks flat.
      const last = path.at(-1), range = extent([...path, last - columns.uncertainty[i], last + columns.uncertainty[i]]);
      polyline(add(add(row, "td"), "svg", { width: 120, height: 22 }), path, range, [0, 2, 120, 18], { stroke: AFTER });
      add(row, "td", { class: "remark" }, NOTES[table.notes[i]]);
    }
    byId("range").textContent = order.length ? `${count(start + 1)} to ${count(Math.min(start + PAGE, order.length))} of ${count(order.length)}` : "No match";
    byId("previous").disabled = start === 0;
    byId("next").disabled = start + PAGE >= order.length;
  }
  function select() {
    const wanted = byId("filter").value.trim().toLowerCase(), key = byId("sort").value;
    order = [...table.names.keys()].filter((i) => `${table.names[i]} ${NOTES[table.notes[i]]}`.toLowerCase().includes(wanted));
    const collator = new Intl.Collator("en", { numeric: true });
    order.sort(key === "name" ? (a, b) => collator.compare(table.names[a], table.names[b]) : (a, b) => columns[key][b] - columns[key][a]);
    start = 0;
    draw();
  }
  byId("filter").oninput = byId("sort").onchange = select;
  byId("previous").onclick = () => { start -= PAGE; draw(); };
  byId("next").onclick = () => { start += PAGE; draw(); };
  select();
}
