// The page around the diagram: failing a line, the legend and the downloads. Text goes in as textContent only.

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const figure = (value, digits = 0) => value.toLocaleString("en-US", { maximumFractionDigits: digits });
const some = (names, most) => names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
const positions = {
  line: new Map(data.lines.map(([id], position) => [id, position])),
  bus: new Map(data.buses.map(([id], position) => [id, position])),
};
positions.temporary = positions.line;
const labelled = (id, name) => (name && name !== id ? `${name} (${id})` : id);
const lineLabel = (position) => labelled(data.lines[position][0], data.lines[position][4]);
const busLabel = (position) => labelled(data.buses[position][0], data.buses[position][2]);
const lineLabels = (ids) => ids.map((id) => lineLabel(positions.line.get(id))).join(", ");
const rounded = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
const diagram = new Diagram(byId("diagram"), data, (line) => (line === null ? clearFault() : fail("line", line)));

function append(parent, tag, text, id) {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  if (id) element.id = id;
  return element;
}

function tell(text) {
  diagram.paint(new Map(), new Map(), null);
  byId("story").className = "idle";
  byId("story").textContent = text;
}

function clearFault() {
  tell("Click a line to fail it. Drag to pan; scroll to zoom, which brings out more labels.");
}

function busStatesOf(story) {
  const { feeder, sectors } = data.partitions[story.partition];
  const [restored, states] = [new Set(story.restored), new Map()];
  data.feeders[feeder].forEach((bus, offset) => {
    const sector = sectors[offset];
    if (sector < story.dark[0] || sector >= story.dark[1]) return;
    states.set(bus, story.black.includes(sector) ? "black" : restored.has(sector) ? "restored" : "unserved");
  });
  return states;
}

function lineStatesOf(story, busStates) {
  const states = new Map();
  data.lines.forEach(([id, from, to, tie], line) => {
    if (tie ? story.closed.includes(id) : busStates.get(from) === busStates.get(to) && !story.opened.includes(id)) {
      states.set(line, tie ? "restored" : busStates.get(to));
    }
  });
  return states;
}

function fail(element, position, stage = null) {
  const id = element === "bus" ? busLabel(position) : lineLabel(position);
  const fault = data.faults[element][position];
  const temporary = element === "line" && data.faults.temporary[position];
  if (!fault && temporary) return fail("temporary", position);
  if (!fault) return tell(`${id} does not fail: it is a tie, or has no failure rate.`);
  const [rate, repairHours, sequence, energy] = fault;
  if (!sequence.length) return tell(`Faults on ${id} cause no outage hours: a recloser clears them, or they take no time.`);
  const stories = sequence.map((index) => data.stories[index]);
  const ends = [...stories.slice(1).map((story) => story.start_h), repairHours];
  const story = stories[(stage ??= stories.length - 1)];
  const busStates = busStatesOf(story);
  const lineStates = lineStatesOf(story, busStates);
  if (element !== "bus") lineStates.set(position, "black");
  diagram.paint(busStates, lineStates, (view) => {
    if (element === "bus") return view.buses[position];
    const [from, to] = view.paths[position].slice(-2);
    return [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
  });

  const panel = byId("story");
  panel.className = "";
  panel.replaceChildren();
  const title = element === "temporary" ? "Temporary fault on line" : `Fault on ${element}`;
  append(panel, "h3", `${title} ${id}: ${rounded(rate)} a year, ${figure(repairHours, 2)} h to repair, ${rounded(energy)} kWh/yr not supplied`);
  stories.forEach((each, index) => {
    if (stories.length === 1) return;
    const button = append(panel, "button", `${figure(each.start_h, 3)} to ${figure(ends[index], 3)} h`);
    button.setAttribute("aria-pressed", index === stage);
    button.onclick = () => fail(element, position, index);
  });
  const names = (state) => some([...busStates].filter((entry) => entry[1] === state).map(([bus]) => busLabel(bus)), 25);
  const list = append(panel, "dl", "");
  for (const [title, id, text] of [
    ["1. Open", "opened", lineLabels(story.opened)],
    ["2. Close", "closed", lineLabels(story.closed)],
    ["Load restored", "restored-kw", `${figure(story.restored_kw)} kW`],
    ["Load lost", "lost-kw", `${figure(story.lost_kw)} kW`],
    ["Faulted section, off", "black-buses", names("black")],
    ["Restored", "restored-buses", names("restored")],
    ["Healthy, but still off", "unserved-buses", names("unserved")],
    ["What stopped it", "limit", story.outcome],
  ]) {
    append(list, "dt", title);
    append(list, "dd", text || "none", id);
  }
  if (temporary) {
    append(list, "dt", "Temporary faults");
    const fate = temporary[2].length ? `each lasting ${figure(temporary[1], 2)} h` : "cleared by a recloser";
    append(list, "dd", `${rounded(temporary[0])} a year, ${fate}`, "temporary");
  }
  if (data.levels) append(panel, "p", "The switching and the loads are those at the highest load level.").className = "muted";
}

function drawLegend() {
  const kinds = new Set(data.devices.map((device) => device[1]));
  const marks = { source: "source", "new-remote": "new remote switch", "new-manual": "new manual switch",
    "new-recloser": "new recloser", "new-fuse": "new fuse", breaker: "breaker", recloser: "recloser", fuse: "fuse", remote: "remote switch", manual: "manual switch" };
  const lines = { "tie usable": "tie with a switch", tie: "tie without", black: "faulted section", restored: "restored", unserved: "healthy, but still off" };
  const entry = (attributes, text) => {
    const item = append(byId("legend"), "span", "");
    svgElement("path", attributes, svgElement("svg", { viewBox: "-14 -9 28 18" }, item));
    item.append(` ${text}`);
  };
  for (const [kind, text] of Object.entries(marks)) {
    if (kind === "source" || kinds.has(kind)) entry({ class: `mark ${kind}`, d: SHAPES[kind] }, text);
  }
  for (const [state, text] of Object.entries(lines)) entry({ class: `line ${state}`, d: "M-13 0H13" }, text);
  append(byId("legend"), "span", "North is to the left.", "north");
}

function showView(name) {
  const other = Object.keys(data.views).find((each) => each !== name);
  Object.assign(byId("view"), { hidden: !other, textContent: `Show ${other}`, onclick: () => showView(other) });
  byId("north").hidden = !(data.turned && name === "map");
  diagram.show({ ...data.views[name], schematic: name === "schematic" });
}

function download(name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([data.csv[name]], { type: "text/csv" }));
  link.download = `${name}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 1000);
}

byId("zoom-in").onclick = () => diagram.zoom(1.6);
byId("zoom-out").onclick = () => diagram.zoom(1 / 1.6);
byId("fit").onclick = () => diagram.fit();
byId("find").onchange = ({ target }) => {
  const id = target.value.trim();
  const element = ["line", "bus"].find((each) => positions[each].has(id));
  const isNamed = (name) => id && name.toLowerCase() === id.toLowerCase();
  const [line, bus] = [data.lines.findIndex((each) => isNamed(each[4])), data.buses.findIndex((each) => isNamed(each[2]))];
  if (element) fail(element, positions[element].get(id));
  else if (line >= 0) fail("line", line);
  else if (bus >= 0) fail("bus", bus);
  else if (id) tell(`There is no line or bus ${id}.`);
  else clearFault();
};
for (const button of document.querySelectorAll("[data-csv]")) button.onclick = () => download(button.dataset.csv);
for (const row of document.querySelectorAll("#faults tbody tr")) {
  const { id, element } = row.dataset;
  row.onclick = () => {
    fail(element, positions[element].get(id));
    byId("network").scrollIntoView({ behavior: "smooth" });
  };
}
drawLegend();
showView(Object.keys(data.views)[0]);
clearFault();
