// The one-line diagram. Lines and buses pan and zoom as one group. Marks and labels are laid out afresh
// in screen space, so that they keep their size and never overlap.

const SHAPES = {
  source: "M-8 6L0 -8L8 6Z",
  "new-remote": "M0 -7L7 0L0 7L-7 0Z",
  "new-manual": "M-5.5 -5.5H5.5V5.5H-5.5Z",
  "new-recloser": "M-6.5 0a6.5 6.5 0 1 0 13 0a6.5 6.5 0 1 0 -13 0Z",
  "new-fuse": "M-7 -5H7L0 7Z",
  breaker: "M-4 -4H4V4H-4Z",
  recloser: "M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0 -9 0Z",
  remote: "M-3.5 -3.5H3.5V3.5H-3.5Z",
  manual: "M-3.5 -3.5H3.5V3.5H-3.5Z",
  fuse: "M-4 -3H4L0 4Z",
  fault: "M2 -13L-8 2H-1L-3 13L8 -3H1Z",
};
const SIDES = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];
const MARGIN_PX = 36;
const PICK_PX = 14;
const FEW_DEVICES = 60;
const MAX_LABELS = 700;

function svgElement(name, attributes, parent) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  return parent.appendChild(element);
}

function distanceToSegment([x, y], [x1, y1], [x2, y2]) {
  const [dx, dy] = [x2 - x1, y2 - y1];
  const along = Math.max(0, Math.min(1, ((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(x - x1 - along * dx, y - y1 - along * dy);
}

// Boxes already taken on the screen, hashed by coarse cells.
class Occupancy {
  cells = new Map();

  *keys([left, top, right, bottom]) {
    for (let x = left >> 6; x <= right >> 6; x++) for (let y = top >> 5; y <= bottom >> 5; y++) yield x * 4096 + y;
  }

  take(box) {
    for (const key of this.keys(box)) this.cells.set(key, [...(this.cells.get(key) ?? []), box]);
  }

  isFree(box) {
    const hits = (other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
    return ![...this.keys(box)].some((key) => this.cells.get(key)?.some(hits));
  }
}

class Diagram {
  constructor(svg, data, onPick) {
    Object.assign(this, { svg, data, onPick, faultAt: null });
    this.ruler = document.createElement("canvas").getContext("2d");
    const switched = new Set(data.devices.map((device) => device[2]));
    this.lineClasses = data.lines.map(([, , , tie], line) => (tie ? `line tie${switched.has(line) ? " usable" : ""}` : "line"));
    this.lines = data.lines.map(([id], line) =>
      svgElement("path", { class: this.lineClasses[line], "data-id": id }, svg.querySelector("#lines")));
    this.buses = data.buses.map(([id]) => svgElement("path", { class: "bus", "data-id": id }, svg.querySelector("#buses")));
    this.listen();
  }

  show(view) {
    this.view = view;
    view.paths.forEach((path, line) => this.lines[line].setAttribute("d", `M${path.join("L")}`));
    view.buses.forEach((point, bus) => this.buses[bus].setAttribute("d", `M${point}h0`));
    this.fedFromAbove = [];
    for (const [, from, to, tie] of this.data.lines) if (!tie) this.fedFromAbove[to] = view.buses[from][0] === view.buses[to][0];
    const lengths = this.data.lines.filter((line) => !line[3])
      .map(([, from, to]) => Math.hypot(view.buses[from][0] - view.buses[to][0], view.buses[from][1] - view.buses[to][1]));
    this.typicalLength = lengths.sort((a, b) => a - b)[lengths.length >> 1] || 1;
    this.fit();
  }

  fit() {
    const points = [...this.view.buses, ...this.view.paths.flat()];
    const extreme = (axis, pick) => points.reduce((best, point) => pick(best, point[axis]), points[0][axis]);
    const [left, top] = [extreme(0, Math.min), extreme(1, Math.min)];
    const [wide, high] = [extreme(0, Math.max) - left || 1, extreme(1, Math.max) - top || 1];
    this.width = this.svg.clientWidth;
    this.height = Math.round(Math.max(320, Math.min(this.view.schematic ? 820 : 1.1 * this.width, (this.width * high) / wide + 2 * MARGIN_PX)));
    this.svg.style.setProperty("--height", `${this.height}px`);
    this.svg.setAttribute("viewBox", `0 0 ${this.width} ${this.height}`);
    // A schematic has no true proportions, so it may be stretched or flattened to fill the frame.
    const [acrossScale, downScale] = [(this.width - 2 * MARGIN_PX) / wide, (this.height - 2 * MARGIN_PX) / high];
    this.stretch = this.view.schematic ? Math.max(0.1, Math.min(downScale / acrossScale, 2.5)) : 1;
    this.scale = this.fitScale = Math.min(acrossScale, downScale / this.stretch);
    this.x = this.width / 2 - (left + wide / 2) * this.scale;
    this.y = this.height / 2 - (top + high / 2) * this.scale * this.stretch;
    this.draw();
  }

  toScreen([x, y]) {
    return [this.x + x * this.scale, this.y + y * this.scale * this.stretch];
  }

  zoom(factor, [x, y] = [this.width / 2, this.height / 2]) {
    const scale = Math.max(this.fitScale / 2, Math.min(this.scale * factor, Math.max(this.fitScale, 600 / this.typicalLength)));
    [this.x, this.y] = [x - ((x - this.x) * scale) / this.scale, y - ((y - this.y) * scale) / this.scale];
    this.scale = scale;
    this.drawSoon();
  }

  listen() {
    const at = (event) => {
      const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
      return [point.x, point.y];
    };
    let grip = null;
    this.svg.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), at(event));
    }, { passive: false });
    this.svg.addEventListener("pointerdown", (event) => {
      grip = { start: at(event), x: this.x, y: this.y, dragged: false };
      this.svg.setPointerCapture(event.pointerId);
    });
    this.svg.addEventListener("pointermove", (event) => {
      if (!grip) return;
      const [dx, dy] = at(event).map((value, axis) => value - grip.start[axis]);
      grip.dragged ||= Math.hypot(dx, dy) > 4;
      if (!grip.dragged) return;
      [this.x, this.y] = [grip.x + dx, grip.y + dy];
      this.drawSoon();
    });
    this.svg.addEventListener("pointerup", (event) => {
      if (grip && !grip.dragged) this.onPick(this.nearestLine(at(event)));
      grip = null;
    });
    this.svg.addEventListener("pointercancel", () => (grip = null));
    addEventListener("resize", () => this.svg.clientWidth !== this.width && this.fit());
  }

  nearestLine(point) {
    let [best, nearest] = [PICK_PX, null];
    this.view.paths.forEach((path, line) => {
      for (let step = 1; step < path.length; step++) {
        // Ties cross everything and never fail, so they give way. So does a drop that other branches share.
        const handicap = this.data.lines[line][3] ? 5 : Math.abs(path[0][1] - path.at(-1)[1]) * 1e-6;
        const distance = handicap + distanceToSegment(point, this.toScreen(path[step - 1]), this.toScreen(path[step]));
        if (distance < best) [best, nearest] = [distance, line];
      }
    });
    return nearest;
  }

  // Each of `busStates` and `lineStates` maps a position to black, restored or unserved.
  paint(busStates, lineStates, faultAt) {
    const restyle = (element, name) => element.getAttribute("class") !== name && element.setAttribute("class", name);
    this.buses.forEach((element, bus) => restyle(element, `bus ${busStates.get(bus) ?? ""}`.trim()));
    this.lines.forEach((element, line) => restyle(element, `${this.lineClasses[line]} ${lineStates.get(line) ?? ""}`.trim()));
    this.faultAt = faultAt;
    this.draw();
  }

  drawSoon() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  draw() {
    const roomPx = this.typicalLength * this.scale * Math.min(this.stretch, 1);
    const clamp = (least, value, most) => Math.max(least, Math.min(value, most));
    const world = this.svg.querySelector("#world");
    world.setAttribute("transform", `translate(${this.x} ${this.y}) scale(${this.scale} ${this.scale * this.stretch})`);
    world.style.setProperty("--line", `${clamp(0.8, roomPx / 10, 2).toFixed(1)}px`);
    world.style.setProperty("--tie", `${clamp(0.3, roomPx / 16, 1.2).toFixed(1)}px`);
    world.style.setProperty("--bus", `${clamp(0, roomPx / 4, 6).toFixed(1)}px`);

    const layer = this.svg.querySelector("#marks");
    layer.replaceChildren();
    const taken = new Occupancy();
    const labels = { source: [], new: [], bus: [] };
    const visible = ([x, y]) => x > 0 && x < this.width && y > 0 && y < this.height;
    const mark = (kind, point, size, text) => {
      const [x, y] = this.toScreen(point);
      if (!visible([x, y])) return;
      svgElement("path", { class: `mark ${kind}`, d: SHAPES[kind], transform: `translate(${x} ${y}) scale(${size})` }, layer);
      const own = labels[kind.split("-")[0]];
      const radius = (own || kind === "fault" ? 7 : 4) * size;
      taken.take([x - radius, y - radius, x + radius, y + radius]);
      own?.push([text, x, y, radius]);
    };
    const size = clamp(0.45, roomPx / 12, 1);
    const planSize = this.data.devices.filter(([, kind]) => kind.startsWith("new")).length <= FEW_DEVICES ? 1 : size;
    this.data.devices.forEach(([id, kind], index) => {
      if (kind.startsWith("new")) mark(kind, this.view.devices[index], planSize, id);
      else if (roomPx > 8) mark(kind, this.view.devices[index], clamp(0.5, roomPx / 45, 1));
    });
    this.data.buses.forEach(([id, source, name], bus) => {
      const [x, y] = this.toScreen(this.view.buses[bus]);
      if (source) mark("source", this.view.buses[bus], planSize, name || id);
      else if (roomPx > 34 && visible([x, y])) {
        taken.take([x - 3, y - 3, x + 3, y + 3]);
        labels.bus.push([name || id, x, y, 3, this.fedFromAbove[bus]]);
      }
    });
    if (this.faultAt) mark("fault", this.faultAt(this.view), 1);
    if (roomPx < 5 && labels.new.length > 150) labels.new = [];
    for (const kind of ["new", "source", "bus"]) {
      for (const label of labels[kind].slice(0, MAX_LABELS)) this.label(layer, taken, kind !== "bus", ...label);
    }
  }

  // A label takes the first free side of its mark. A strong one may stand further off, on a leader line.
  // One that finds no room waits for a closer zoom.
  label(layer, taken, strong, text, x, y, radius, fedFromAbove) {
    this.ruler.font = `${strong ? "700 " : ""}11px system-ui, sans-serif`;
    const [wide, high] = [this.ruler.measureText(text).width + 2, 14];
    for (const leader of strong ? [0, 9, 18] : [0]) {
      for (const [dx, dy] of strong ? SIDES : SIDES.slice(fedFromAbove ? 2 : 0, 4)) {
        const [atX, atY] = [x + dx * (radius + 1 + leader), y + dy * (radius + 1 + leader)];
        const [left, top] = [atX + ((dx - 1) * wide) / 2, atY + ((dy - 1) * high) / 2];
        const box = [left, top, left + wide, top + high];
        if (left < 0 || top < 0 || box[2] > this.width || box[3] > this.height || !taken.isFree(box)) continue;
        taken.take(box);
        if (leader) layer.prepend(svgElement("path", { class: "leader", d: `M${x} ${y}L${atX} ${atY}` }, layer));
        svgElement("text", { x: left + 1, y: top + 11, class: strong ? "strong" : "" }, layer).textContent = text;
        return;
      }
    }
  }
}
