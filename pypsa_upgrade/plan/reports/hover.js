// The map's tooltip. Plotly's own answers at points only, and a line must along its whole length.
"use strict";

const REACH = 10; // pixels
const POINT_RADIUS = 5; // so a bus comes before the lines that end at it
const MOST_AT_ONE_PLACE = 3;

function toSegment([x, y], [x0, y0], [x1, y1]) {
  const [dx, dy] = [x1 - x0, y1 - y0];
  const share = Math.max(0, Math.min(1, ((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy) || 0));
  const distance = Math.hypot(x - x0 - share * dx, y - y0 - share * dy);
  return dx || dy ? distance : distance - POINT_RADIUS;
}

class Tooltip {
  // `story` gives the title and the lines of an element.
  constructor(map, story) {
    Object.assign(this, { map, story, targets: [] });
    this.box = Object.assign(document.createElement("div"), { id: "tip", className: "hovertext", hidden: true });
    for (const event of ["pointermove", "pointerdown"]) map.addEventListener(event, (pointer) => this.follow(pointer));
    map.addEventListener("mouseleave", () => this.hide());
  }

  // Each has its number `at`, and a `path`, a `point` or both.
  watch(targets) {
    this.targets = targets;
    this.hide();
  }

  pixel([x, y]) {
    const { xaxis, yaxis } = this.map._fullLayout;
    return [xaxis._offset + xaxis.l2p(x), yaxis._offset + yaxis.l2p(y)];
  }

  distance(pointer, { path, point }) {
    const corners = (path ?? []).map((corner) => this.pixel(corner));
    const toPath = corners.slice(1).reduce((least, end, at) => Math.min(least, toSegment(pointer, corners[at], end)), Infinity);
    return point ? Math.min(toPath, toSegment(pointer, this.pixel(point), this.pixel(point))) : toPath;
  }

  follow({ clientX, clientY, target }) {
    if (!target.matches(".nsewdrag")) return this.hide(); // the legend, or a button
    const { left, top } = this.map.getBoundingClientRect();
    const pointer = [clientX - left - this.map.clientLeft, clientY - top - this.map.clientTop];
    const distances = this.targets.map((own) => this.distance(pointer, own));
    const nearest = distances.reduce((least, own) => Math.min(least, own), REACH);
    const met = this.targets.filter((_, at) => distances[at] < Math.min(REACH, nearest + 0.5));
    this.tell(met.map(({ at }) => at), pointer);
  }

  // In a corner, where it hides nothing of the element.
  pin(at) {
    this.tell([at], [-REACH / 2, -REACH / 2]);
  }

  tell(elements, [x, y]) {
    const line = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
    const told = elements.slice(0, MOST_AT_ONE_PLACE).map(this.story);
    const rest = elements.length > told.length ? [line("b", `and ${elements.length - told.length} more here`)] : [];
    this.box.replaceChildren(...told.flatMap(([title, ...lines]) => [line("b", title), ...lines.map((text) => line("div", text))]), ...rest);
    this.box.hidden = !told.length;
    this.map.append(this.box);
    const beside = (at, size, room) => `${Math.max(0, at + REACH + size <= room ? at + REACH : at - REACH - size)}px`;
    this.box.style.left = beside(x, this.box.offsetWidth, this.map.clientWidth);
    this.box.style.top = beside(y, this.box.offsetHeight, this.map.clientHeight);
  }

  hide() {
    this.box.hidden = true;
  }
}
