// The maps of one run.
const TIED = "#ffffff";

function describe(part, view, cell) {
  const lines = [`${part.quantity} in ${outward(part.lower[cell], part.upper[cell])}`];
  if (part.leave_lower) lines.push(`leaving in ${outward(part.leave_lower[cell], part.leave_upper[cell])}`);
  if (part.verdict) lines.push(`verdict: ${part.verdict[cell]}`);
  if (part.strategy) {
    const name = part.strategy.names[part.strategy.actions[view.step][cell]];
    lines.push(`action: ${name ?? "(settled)"}${name !== undefined && part.strategy.ties[view.step].has(cell) ? ", tied with another" : ""}`);
  }
  return lines;
}

function actionColour({ colours, actions, ties }, step, cell) {
  return actions[step][cell] < 0 ? SETTLED : ties[step].has(cell) ? TIED : colours[actions[step][cell]];
}

function panelsOf(part, view) {
  const { lower, upper, width, edges } = part.finer ?? part;
  // The finer values are rounded, and may lie just above the top of their scale.
  const kept = (value, top) => (value > top && value < 1.01 * top ? top : value);
  const widths = { bottom: 0, top: part.widest, ramp: data.widthRamp };
  const panels = isLine
    ? [{ title: "bounds", colour: () => "#0072b2", range: part.span, edges, span: (cell) => [lower[cell], upper[cell]] }]
    : [
        { title: "lower", edges, colour: (cell) => shade(kept(lower[cell], part.top), part) },
        { title: "upper", edges, colour: (cell) => shade(kept(upper[cell], part.top), part) },
        { title: "width", edges, colour: (cell) => shade(kept(width?.[cell] ?? widthOf(part, cell), part.widest), widths) },
      ];
  if (part.verdict) panels.push({ title: "verdict", colour: (cell) => data.verdictColours[part.verdict[cell]] });
  if (part.strategy) panels.push({ title: "strategy", runs: part.runs, colour: (cell) => actionColour(part.strategy, view.step, cell) });
  return panels;
}

function explain(parent, part) {
  const entry = addKey(parent);
  if (!isLine) addScale(entry, part);
  if (!isLine) entry("width: 0", `linear-gradient(to right, ${data.widthRamp})`, short(part.widest), "12em");
  if (part.strategy?.ties.some((row) => row.size)) entry("", TIED, "(tie)");
  if (part.verdict) Object.entries(data.verdictColours).forEach(([word, colour]) => entry("", colour, word));
  const used = [...new Set(part.strategy?.actions.flat())].filter((action) => action >= 0).sort((a, b) => a - b);
  if (used.length <= 12) used.forEach((action) => entry("", part.strategy.colours[action], part.strategy.names[action]));
}

for (const element of document.querySelectorAll(".maps")) {
  const part = data.parts[element.dataset.part];
  const view = addView(element);
  if (part.strategy) part.strategy.ties = part.strategy.ties.map((row) => new Set(row));
  panelsOf(part, view).forEach((panel) => addPanel(element, view, (cell) => describe(part, view, cell), panel));
  if (part.strategy?.actions.length > 1) view.addSlider(part.strategy.rows, part.strategy.actions.length, 0, (step) => (view.step = step));
  explain(element, part);
  view.draw();
}
