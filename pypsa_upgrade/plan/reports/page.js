// Draws the report's map and charts with Plotly, from the data of charts.py.

const data = JSON.parse(document.getElementById("data").textContent);
const BUSES = data.band[0].length;
const MOST_BARS = 15;
const MOST_NAMED_TICKS = 25;
const MARKED = "#ffe066";
const WHEN = ["before", "after"];
const CONFIG = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["select2d", "lasso2d"] };
const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant" };
const dotScale = Math.min(1, Math.max(0.4, Math.sqrt(60 / BUSES)));
const view = { position: 0, hidden: new Set(), marked: null, folded: [] };

const range = (count) => [...Array(count).keys()];
const where = (codes, code) => range(codes.length).filter((at) => codes[at] === code);
// Plotly reads tags in its texts, and a planner's name is no markup.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const wrapped = (text) => text.match(/.{1,64}(\s|$)|.{1,64}/gs).map(plain).join("<br>");
const short = (text) => plain(text.length > 28 ? text.slice(0, 27) + "\u2026" : text);

// Over all periods there is a line for each, so that no figure stands beside one of another year.
function readings(position, at) {
  const branch = at - BUSES;
  if (branch >= data.limits.length) return [];
  const percent = (value) => (value === null ? "none" : `${value.toFixed(1)}%`);
  const span = ({ lowest, highest }) => (lowest[at] === null ? "none" : [...new Set([lowest[at], highest[at]])].join(" to ") + " p.u.");
  const reading = (state) => (at < BUSES ? span(state) : percent(state.loading[branch]));
  const positions = position || !data.periods.length ? [position] : data.periods.map((_, own) => own + 1);
  const lines = positions.map((own) => {
    const year = data.periods[own - 1];
    const states = WHEN.map((when) => `${data.words[when]} ${reading(data.steps[own][when])}`);
    const waiting = year < data.built[branch] ? " (not yet upgraded)" : "";
    return `${at < BUSES ? "Voltage" : "Loading"}${year ? ` in ${year}` : ""}: ${states.join(", ")}${waiting}`;
  });
  return [...lines, at < BUSES ? `Allowed: ${data.band[0][at]} to ${data.band[1][at]} p.u.` : `Limit: ${percent(data.limits[branch])}`];
}

const story = (position, at) => [data.titles[at], ...data.notes[at], ...readings(position, at)];
const hoverText = ([title, ...lines]) => [`<b>${wrapped(title)}</b>`, ...lines.map(wrapped)].join("<br>");
const through = (points) => ({ x: points.map((p) => p && p[0]), y: points.map((p) => p && p[1]) });

function drawMap(step) {
  const traces = [];
  const add = (name, height, trace) => {
    const showlegend = name !== "bus" && !traces.some((other) => other.name === name);
    const visible = view.hidden.has(name) ? "legendonly" : true;
    if (trace.x.length) traces.push({ name, meta: height, legendrank: traces.length, legendgroup: name, showlegend, visible, ...trace });
  };
  data.strokes.forEach(({ name, colour, size, shape, bold }, code) => {
    const points = where(step.stroke, code).flatMap((at) => [...(data.paths[at] ?? []), null]);
    add(name, bold ? 3 : 1, { ...through(points), mode: "lines", line: { color: colour, width: size, dash: shape } });
  });
  data.marks.forEach(({ name, colour, size, shape, small }, code) => {
    const own = where(step.mark, code);
    const line = { color: "white", width: small ? 0 : shape.endsWith("open") ? 2.5 : 1 };
    const marker = { color: colour, size: size * (small ? dotScale : Math.max(0.55, Math.min(1, Math.sqrt(15 / own.length)))), symbol: shape, line };
    add(name, small ? 2 : 4, { ...through(own.map((at) => data.points[at])), mode: "markers", marker });
  });
  if (view.marked !== null) {
    const points = data.paths[view.marked] ?? [data.points[view.marked]];
    const isPoint = points.every((point) => String(point) === String(points[0]));
    const halo = isPoint ? { mode: "markers", marker: { color: MARKED, size: 34 } } : { mode: "lines", line: { color: MARKED, width: 18 } };
    traces.push({ ...through(points), ...halo, name: "marked", meta: 0, showlegend: false });
  }
  traces.sort((a, b) => a.meta - b.meta);
  const layout = {
    xaxis: { visible: false },
    yaxis: { visible: false, ...(data.aspect && { scaleanchor: "x", scaleratio: data.aspect }) },
    legend: { orientation: "h", x: 0, y: 0, yanchor: "top", tracegroupgap: 0, itemdoubleclick: false },
    margin: { l: 5, r: 5, t: 5, b: 5 },
    dragmode: "pan",
    hovermode: false,
    showlegend: true,
    uirevision: "kept", // the view stays as the periods change
  };
  return draw("map", traces, layout, { scrollZoom: true });
}

// What the pointer can meet on the map. At one place, as in a station, those with notes come first.
function targets() {
  const step = data.steps[view.position];
  const isHidden = (styles, code) => code >= 0 && view.hidden.has(styles[code].name);
  return range(data.titles.length)
    .sort((a, b) => data.notes[b].length - data.notes[a].length)
    .map((at) => ({
      at,
      path: isHidden(data.strokes, step.stroke[at]) ? null : data.paths[at],
      point: (step.mark[at] >= 0 || !data.paths[at]) && !isHidden(data.marks, step.mark[at]) ? data.points[at] : null,
    }));
}

function drawVoltages(step, texts) {
  const radial = step.after.feeders !== null;
  const walkOf = (when) => (radial ? data.feeders[step[when].feeders] : { bus: range(BUSES), km: range(BUSES) });
  const traces = WHEN.flatMap((when) =>
    ["lowest", "highest"].map((side) => ({
      x: walkOf(when).km,
      y: walkOf(when).bus.map((at) => step[when][side][at] ?? null),
      text: walkOf(when).bus.map((at) => texts[at]),
      mode: !radial ? "markers" : BUSES > 300 ? "lines" : "lines+markers",
      line: { color: data.colours[when], width: 1.2 },
      marker: { color: data.colours[when], size: (radial ? 6 : 9) * dotScale },
      name: data.words[when],
      legendgroup: when,
      showlegend: side === "lowest",
      hoverinfo: "text",
    })),
  );
  data.band.forEach((band, side) => {
    const { bus, km } = walkOf("after");
    const y = bus.map((at) => band[at] ?? null);
    const line = { color: data.colours.limit, width: 1, dash: "dash", shape: "hvh" };
    traces.push({ ...(radial ? levels(km, y) : { x: km, y }), line, mode: "lines", name: "limit", legendgroup: "limit", showlegend: !side, hoverinfo: "skip" });
  });
  const named = { tickvals: range(BUSES), ticktext: data.titles.slice(0, BUSES).map(short) };
  const title = { text: radial ? "km from the station" : "buses, in table order" };
  const xaxis = { zeroline: false, automargin: true, ...(!radial && BUSES <= MOST_NAMED_TICKS ? named : { title }) };
  return draw("voltages", traces, { xaxis, yaxis: { title: { text: "p.u." } } });
}

// A line for each limit, over the distances at which it applies.
function levels(km, limits) {
  const spans = new Map();
  limits.forEach((limit, at) => {
    const [near, far] = spans.get(limit) ?? [km[at], km[at]];
    if (limit !== null) spans.set(limit, [Math.min(near, km[at]), Math.max(far, km[at])]);
  });
  return through([...spans].flatMap(([limit, [near, far]]) => (far > near ? [[near, limit], [far, limit], null] : [])));
}

function years(step, branch) {
  const [before, after] = WHEN.map((when) => step[when].period[branch]);
  if (before && after && before !== after) return ` (before: ${before}, after: ${after})`;
  return before || after ? ` (${before ?? after})` : "";
}

function drawLoadings(step, texts) {
  const highest = (branch) => Math.max(...WHEN.map((when) => step[when].loading[branch] ?? 0));
  const top = range(data.limits.length).sort((a, b) => highest(b) - highest(a)).slice(0, MOST_BARS);
  const shared = { y: range(top.length), hovertext: top.map((branch) => texts[BUSES + branch]), hoverinfo: "text" };
  const traces = WHEN.map((when) => ({
    ...shared,
    x: top.map((branch) => step[when].loading[branch]),
    type: "bar",
    orientation: "h",
    name: data.words[when],
    marker: { color: data.colours[when] },
  }));
  const marker = { symbol: "line-ns-open", size: 16, color: data.colours.limit };
  traces.push({ ...shared, x: top.map((branch) => data.limits[branch]), mode: "markers", name: "limit", marker });
  const ticktext = top.map((branch) => short(data.titles[BUSES + branch]) + years(step, branch));
  const yaxis = { tickvals: shared.y, ticktext, autorange: "reversed", automargin: true, showgrid: false, zeroline: false };
  return draw("loadings", traces, { xaxis: { title: { text: "% of the rating" } }, yaxis });
}

function draw(id, traces, layout, config) {
  const common = {
    font: { family: "system-ui, sans-serif", size: 12 },
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", bordercolor: "#777", font: { color: "#1c1c1c" }, align: "left" },
    legend: LEGEND,
    margin: { l: 55, r: 10, t: 30, b: 45 },
  };
  return Plotly.react(id, traces, { ...common, ...layout }, { ...CONFIG, ...config });
}

const map = document.getElementById("map");
const buttons = [...document.querySelectorAll("#periods button")];
const links = [...document.querySelectorAll("[data-element]")];
const tooltip = new Tooltip(map, (at) => story(view.position, at));

async function show(position) {
  view.position = position;
  const texts = range(data.titles.length).map((at) => hoverText(story(position, at)));
  buttons.forEach((button, at) => button.setAttribute("aria-pressed", at === position));
  for (const name of document.querySelectorAll(".period")) name.textContent = `in ${data.periods[position - 1] ?? "all periods"}`;
  await Promise.all([redrawMap(), ...[drawVoltages, drawLoadings].map((chart) => chart(data.steps[position], texts))]);
  document.body.dataset.step = position;
}

function redrawMap() {
  tooltip.watch(targets());
  return drawMap(data.steps[view.position]);
}

// By name: Plotly would go by position, which differs between the periods.
function toggleLayer({ data: traces, curveNumber }) {
  const { name } = traces[curveNumber];
  if (!view.hidden.delete(name)) view.hidden.add(name);
  redrawMap();
  return false;
}

async function mark(link) {
  const at = (view.marked = data.keys[link.dataset.element]);
  links.forEach((other) => other.setAttribute("aria-pressed", other === link));
  const whole = through(data.points);
  const own = through(data.paths[at] ?? [data.points[at]]);
  const ranges = {};
  for (const axis of ["x", "y"]) {
    const [low, high] = [Math.min(...own[axis]), Math.max(...own[axis])];
    const sorted = whole[axis].toSorted((a, b) => a - b);
    const room = Math.max((high - low) / 2, (sorted.at(-1) - sorted[0]) / Math.sqrt(BUSES)) || 1e-3;
    ranges[`${axis}axis.range`] = [low - room, high + room];
  }
  map.scrollIntoView({ block: "nearest" });
  await redrawMap();
  await Plotly.relayout(map, ranges);
  tooltip.pin(at);
}

// A printer takes the charts at the size that they have, and does not wait for them to follow.
function fitTo(paper) {
  document.body.classList.toggle("printing", paper);
  for (const chart of document.querySelectorAll(".js-plotly-plot")) {
    Plotly.relayout(chart, paper ? { width: chart.clientWidth, height: chart.clientHeight } : { width: null, height: null, autosize: true });
  }
  if (paper) view.folded = [...document.querySelectorAll("details:not([open])")];
  view.folded.forEach((part) => (part.open = paper));
}

buttons.forEach((button, position) => button.addEventListener("click", () => show(position)));
links.forEach((link) => link.addEventListener("click", () => mark(link)));
addEventListener("beforeprint", () => fitTo(true));
addEventListener("afterprint", () => fitTo(false));
show(0);
map.on("plotly_legendclick", toggleLayer);
