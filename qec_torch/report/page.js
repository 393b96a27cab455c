const data = JSON.parse(byId("data").textContent);
document.title = `${data.texts.name} · qec-torch`;
for (const [id, text] of Object.entries(data.texts)) byId(id).textContent = text;
for (const [id, rows] of Object.entries(data.tables)) fillTable(byId(id), rows);
for (const [term, text] of Object.entries(data.facts)) {
  add(byId("facts"), "dt", {}, term);
  add(byId("facts"), "dd", {}, text);
}
for (const text of data.warnings) add(byId("warnings"), "li", {}, text);
for (const text of data.inShort) add(byId("in-short"), "li", {}, text);
byId("budget-note").hidden = !data.tables.budget.length;
showChip(data.chip);
if (data.statedChip) showStatedChip(data.statedChip);
showParameters(data.parameters);
showWaveforms(data.waveforms);
