// Draws maps of the grid, and shows a cell's values under the pointer. Users' text is only ever set as text.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
// JSON has an infinite number as text.
for (const part of data.parts ?? data.methods) {
  for (const key of ["lower", "upper", "low", "high", "frequency"].filter((key) => part[key])) {
    part[key] = part[key].map((value) => ({ inf: Infinity, "-inf": -Infinity })[value] ?? value);
  }
}
const tip = document.getElementById("tip");
// The continuous axes come first. One or two of them are drawn, and the others have sliders.
const order = [...data.axes.keys()].sort((a, b) => !!data.axes[a].values - !!data.axes[b].values);
const axes = order.map((k) => data.axes[k]);
const isLine = axes.filter((axis) => !axis.values).length === 1;
const drawn = isLine ? 1 : 2;
const regions = data.regions.map(([name, boxes]) => [name, boxes.map((box) => order.map((k) => box[k]))]);
const SETTLED = "#e4e4e4";
const ABOVE_SCALE = "#fffbd6";
const margin = { left: 52, right: 14, top: 24, bottom: 40 };
const short = (value) => String(Number(value.toPrecision(4)));

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function outward(low, high) {
  return `[${Math.floor(low * 1e5) / 1e5}, ${Math.ceil(high * 1e5) / 1e5}]`;
}

// Multiples of 1, 2 or 5 times a power of ten.
function ticksOf(edges) {
  const [low, high] = [edges[0], edges.at(-1)];
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 6);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, k) => (first + k) * step);
}

function widthOf(part, cell) {
  return part.lower[cell] === part.upper[cell] ? 0 : part.upper[cell] - part.lower[cell];
}

function cellOf(indices) {
  return data.axes.reduce((cell, axis, k) => cell * (axis.edges.length - 1) + indices[order.indexOf(k)], 0);
}

function placeOf(indices) {
  const spans = axes.map(({ name, edges, values }, k) =>
    values ? `${name} = ${values[indices[k]]}` : `${name} in [${edges[indices[k]]}, ${edges[indices[k] + 1]}]`,
  );
  return [`state ${data.states?.[cellOf(indices)] ?? cellOf(indices)}`, ...spans];
}

// A panel paints each cell in colour(cell), and describe(cell) gives the lines under the pointer.
// On a line, span(cell) is the part of the height that it fills, and mark(cell) an interval to draw over that.
// Both are within the range. With `edges`, those two take the number of a finer cell, and `runs` are drawn on top.
function addPanel(parent, view, describe, { title, colour, span, mark, range = [0, 1], edges, runs = [] }) {
  const [width, height] = isLine ? [1000, span ? 340 : 120] : [345, 330];
  const canvas = add(parent, "canvas", { width: 2 * width, height: 2 * height, ariaLabel: title });
  canvas.style.width = `${width}px`;
  const pen = canvas.getContext("2d");
  pen.scale(2, 2);
  const across = axes[0].edges;
  const up = isLine ? range : axes[1].edges;
  const scale = (edges, from, to) => (v) => from + ((v - edges[0]) / (edges.at(-1) - edges[0])) * (to - from);
  const x = scale(across, margin.left, width - margin.right);
  const y = scale(up, height - margin.bottom, margin.top);
  const within = (value) => Math.min(Math.max(value, up[0]), up.at(-1));
  const indicesAt = (i, j) => [...[i, j].slice(0, drawn), ...view.slice];

  function label(text, atX, atY, align = "center") {
    Object.assign(pen, { textAlign: align, fillStyle: "#1c1c1c", strokeStyle: "#fff", lineWidth: 3, lineJoin: "round" });
    pen.strokeText(text, atX, atY);
    pen.fillText(text, atX, atY);
  }

  // The sides of the boxes that no other box lies against, as [x1, y1, x2, y2].
  function outline(boxes) {
    const edges = [0, 1].map((k) => [...new Set(boxes.flatMap((box) => box[k]))].sort((a, b) => a - b));
    const held = new Set();
    for (const box of boxes) {
      const [[i1, i2], [j1, j2]] = box.map((ends, k) => ends.map((end) => edges[k].indexOf(end)));
      for (let i = i1; i < i2; i++) for (let j = j1; j < j2; j++) held.add(`${i} ${j}`);
    }
    const [across, along] = edges;
    return [...held].flatMap((key) => {
      const [i, j] = key.split(" ").map(Number);
      return [[i - 1, j, i, j, i, j + 1], [i + 1, j, i + 1, j, i + 1, j + 1], [i, j - 1, i, j, i + 1, j], [i, j + 1, i, j + 1, i + 1, j + 1]]
        .filter(([p, q]) => !held.has(`${p} ${q}`))
        .map(([, , a, b, c, d]) => [across[a], along[b], across[c], along[d]]);
    });
  }

  function drawRegions() {
    for (const [name, all] of regions) {
      const meets = (box) => view.slice.every((index, k) => box[k + drawn][0] < axes[k + drawn].edges[index + 1] && axes[k + drawn].edges[index] < box[k + drawn][1]);
      const boxes = all.filter((box) => meets(box) && box.every(([low, high]) => low < high)).map((box) => [box[0], isLine ? up : box[1]]);
      pen.beginPath();
      for (const [x1, y1, x2, y2] of outline(boxes)) {
        pen.moveTo(x(x1), y(y1));
        pen.lineTo(x(x2), y(y2));
      }
      stroke(1);
      // A curved region is made of many thin boxes, and is named once.
      for (const [[left, right], [bottom, top]] of boxes.length > 6 ? [boxes[boxes.length >> 1]] : boxes) {
        label(name, x((left + right) / 2), y((bottom + top) / 2));
      }
    }
  }

  // Whether the slice holds a point of a box, which is given in the order of the study's axes.
  function holds(box) {
    return view.slice.every((index, k) => {
      const [[low, high], { edges: own }] = [box[order[k + drawn]], axes[k + drawn]];
      return (low < own[index + 1] || index + 2 === own.length) && own[index] <= high;
    });
  }

  function stroke(width) {
    for (const [strokeStyle, lineWidth] of [["#fff", width + 1.5], ["#000", width]]) Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  }

  function drawRuns() {
    const near = (value, edges) => Math.min(Math.max(value, edges[0]), edges.at(-1));
    for (const run of runs.filter((run) => holds(run[0].map((value) => [value, value])))) {
      const points = run.map((point) => [x(near(point[order[0]], across)), y(near(point[order[1]], up))]);
      // A jump over half an axis is left out, since that axis may wrap around.
      const jumps = (k) => !k || points[k].some((value, axis) => Math.abs(value - points[k - 1][axis]) > height / 2.5);
      pen.beginPath();
      points.forEach((point, k) => (jumps(k) ? pen.moveTo(...point) : pen.lineTo(...point)));
      stroke(0.8);
    }
  }

  function drawStarts() {
    for (const [name, box] of (data.starts ?? []).filter(([, box]) => holds(box))) {
      const [left, right] = box[order[0]].map(x);
      const [bottom, top] = isLine ? Array(2).fill(height - margin.bottom - 5) : box[order[1]].map(y);
      const middle = [(left + right) / 2, (bottom + top) / 2];
      pen.beginPath();
      pen.rect(left, top, right - left, bottom - top);
      stroke(1);
      pen.beginPath();
      pen.arc(...middle, 3.5, 0, 2 * Math.PI);
      Object.assign(pen, { fillStyle: "#fff" }).fill();
      stroke(1);
      label(name, middle[0], middle[1] - 12);
    }
  }

  function drawAxes() {
    for (const tick of ticksOf(across)) label(short(tick), x(tick), height - margin.bottom + 11);
    if (!isLine || span) for (const tick of ticksOf(up)) label(short(tick), margin.left - 5, y(tick), "right");
    label(axes[0].name, (margin.left + width - margin.right) / 2, height - 12);
    label(title, (margin.left + width - margin.right) / 2, 11);
    if (isLine) return;
    pen.save();
    pen.rotate(-Math.PI / 2);
    label(axes[1].name, (margin.bottom - margin.top - height) / 2, 9);
    pen.restore();
  }

  function draw() {
    pen.clearRect(0, 0, width, height);
    Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle" });
    const [columns, rows] = [edges?.[0] ?? across, edges?.[1] ?? up];
    for (let i = 0; i + 1 < columns.length; i++) {
      for (let j = 0; j + 1 < rows.length; j++) {
        const cell = edges ? i * (rows.length - 1) + j : cellOf(indicesAt(i, j));
        const [bottom, top] = (span ? span(cell) : [rows[j], rows[j + 1]]).map(within).map(y);
        pen.fillStyle = colour(cell);
        pen.fillRect(x(columns[i]), top, x(columns[i + 1]) - x(columns[i]) + 0.5, Math.max(bottom - top + 0.5, span ? 1.5 : 0));
        const [from, to] = (mark?.(cell) ?? []).map(within).map(y);
        pen.fillStyle = "#1c1c1c";
        if (from !== undefined) pen.fillRect(x((across[i] + across[i + 1]) / 2) - 0.5, to, 1, Math.max(from - to, 1));
      }
    }
    drawRegions();
    if (!isLine && view.step === 0) drawRuns();
    drawStarts();
    drawAxes();
  }

  canvas.onpointermove = (event) => {
    const ratio = width / canvas.clientWidth;
    const i = across.findIndex((edge) => x(edge) > event.offsetX * ratio) - 1;
    const j = up.findIndex((edge) => y(edge) < event.offsetY * ratio) - 1;
    tip.style.display = i < 0 || j < 0 ? "none" : "block";
    if (i < 0 || j < 0) return;
    tip.textContent = [...placeOf(indicesAt(i, j)), ...describe(cellOf(indicesAt(i, j)))].join("\n");
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 4)}px`;
  };
  canvas.onpointerleave = () => (tip.style.display = "none");
  view.painters.push(draw);
}

function shade(value, { bottom, top, ramp = data.ramp }) {
  return value > top ? ABOVE_SCALE : ramp[Math.max(Math.round((255 * (value - bottom)) / (top - bottom)), 0)];
}

// Returns a function that adds an entry to a new key.
function addKey(parent) {
  const key = add(parent, "p", { className: "key" });
  return (before, background, after, width = "1em") => {
    const item = add(key, "span", { textContent: before });
    Object.assign(add(item, "i").style, { background, width });
    item.append(after);
  };
}

function addScale(entry, { bottom, top, quantity }) {
  entry(short(bottom), `linear-gradient(to right, ${data.ramp})`, short(top), "12em");
  if (quantity !== "probability") entry("", ABOVE_SCALE, "infinite");
  else if (top < 1) entry("", ABOVE_SCALE, "above");
}

// What is shown, with a slider for each axis that is not drawn. Panels add themselves to its painters.
function addView(parent) {
  const view = { step: 0, slice: order.slice(drawn).map((k) => data.through?.[k] ?? Math.floor((data.axes[k].edges.length - 1) / 2)), painters: [] };
  const controls = add(parent, "div", { className: "controls" });
  view.draw = () => view.painters.forEach((draw) => draw());
  view.addSlider = (name, count, value, choose) => {
    const holder = add(controls, "label", { textContent: name });
    const slider = add(holder, "input", { type: "range", min: 0, max: count - 1, value });
    const shown = add(holder, "span", { textContent: choose(value) });
    slider.oninput = () => {
      shown.textContent = choose(Number(slider.value));
      view.draw();
    };
  };
  axes.slice(drawn).forEach(({ name, edges, values }, k) =>
    view.addSlider(name, edges.length - 1, view.slice[k], (i) => {
      view.slice[k] = i;
      return values ? String(values[i]) : `[${short(edges[i])}, ${short(edges[i + 1])}]`;
    }),
  );
  return view;
}
