// Text from the API reaches the page only through textContent, so a caller's name is never markup.
"use strict";

const SECONDS_SHOWN = 60;
const MOST_CENTRES = 200;
const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const whole = (number) => Math.round(number).toLocaleString("en");

// Swedish writes a date as ISO 8601 does.
const DIGITS = { year: "numeric", month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit", second: "2-digit" };
const dated = (time) => new Date(time).toLocaleString("sv-SE", { ...DIGITS, timeZoneName: "short" });
const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
const PARTIAL = "The database can't be read, so the lists have only this node's calls.";
const MOODS = { answered: "good", failed: "bad", busy: "bad", abandoned: "busy", interrupted: "busy", calling: "blue" };

const samples = [];
let isAlone = false;
let calls = [];
let query = "";
let pin = null;
let token = "";
let tablesLoaded = null;
let areas = [];
let view = null;

// A character that would hide or reorder the text around it is shown as an escape.
const printable = (text) => `${text}`.replace(/(?![\u200c\u200d])[\p{Cc}\p{Cf}\u2028\u2029]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: printable(text), className });
}

function row(...cells) {
  const tr = element("tr");
  tr.append(...cells.map((cell) => (cell instanceof Node ? cell : element("td", cell ?? "-"))));
  return tr;
}

// Rebuilding a table every second would take a button from under the pointer, so that is done only for a change.
function fill(id, data, rows) {
  const state = JSON.stringify([data, Boolean(token)]);
  if (byId(id).dataset.state === state) return;
  byId(id).dataset.state = state;
  byId(id).replaceChildren(...rows(data));
}

async function ask(path, options = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/v1/${path}`, { headers, signal: AbortSignal.timeout(10000), ...options });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}

function answer(id, mood, word, detail) {
  const card = byId(id);
  card.className = `answer ${mood}`;
  card.querySelector("strong").textContent = word;
  card.querySelector("p").textContent = detail;
}

// How much a counter grew from each sample to the next. A restart makes it fall, which counts as nothing.
const growth = (counter) => samples.slice(1).map((now, i) => Math.max(0, counter(now) - counter(samples[i])));
const rates = (counter) => growth(counter).map((more, i) => (1000 * more) / (samples[i + 1].at - samples[i].at));
const passed = (kind) => (sample) => sample.messages[kind].forwarded + sample.messages[kind].diverted;
const shed = (kind) => (sample) => sample.messages[kind].shed;

function showWire(status) {
  const shedNow = whole(rates(shed("normal")).at(-1) ?? 0);
  if (status.tap) {
    answer("protected", "busy", "Watching only", "This is a tap on a mirror port. It changes nothing.");
    if (status.congested) answer("congested", "busy", "Yes", `A limit would shed ${shedNow} ordinary messages a second.`);
    else answer("congested", "good", "No", "Nothing would be shed.");
  } else if (!status.protected) {
    answer("protected", "bad", "No", "No fast path is reporting, or some of its workers aren't.");
    answer("congested", "", "Unknown", "Only the fast path can tell.");
  } else {
    if (status.limit) answer("protected", "good", "Yes", `The limit is ${whole(status.limit)} messages a second.`);
    else answer("protected", "busy", "Marking only", "No limit is set, so nothing is held back.");
    if (status.congested) answer("congested", "busy", "Yes", `${shedNow} ordinary messages a second are shed.`);
    else answer("congested", "good", "No", "Nothing is being shed.");
  }
}

function showVerdict({ state, minutes, answered, failed, abandoned, shed_messages, last_answered, last_failed }) {
  const lost = shed_messages ? `, ${whole(shed_messages)} messages shed` : "";
  const counts = `Last ${minutes} minutes: ${whole(answered)} answered, ${whole(failed)} failed, ${whole(abandoned)} abandoned${lost}.`;
  const lastAnswer = last_answered ? `The last answer was at ${dated(last_answered)}.` : "";
  const [mood, word, detail] = {
    failing: ["bad", "No", `None has been answered since one failed at ${dated(last_failed)}. ${counts}`],
    some_failed: ["bad", "Not all", counts],
    none_answered: ["busy", "None answered", `${counts} ${lastAnswer}`],
    ok: ["good", "Yes", counts],
    none_seen: ["", "None seen", `None has been answered or has failed in ${minutes} minutes. ${lastAnswer}`],
  }[state];
  answer("through", mood, word, detail);
}

function showNode({ node, version, process, calls, alarm_causes }) {
  isAlone = process === "run";
  document.body.classList.toggle("alone", isAlone);
  document.title = `${node} - Bluelight`;
  byId("node").textContent = `${node}, version ${version}${isAlone ? ", fast path" : ""}`;
  const figures = [`Calls in progress: ${whole(calls.in_progress)}`, `Held: ${whole(calls.held)}`, `Sent to the default route since the start: ${whole(calls.default_routed)}`];
  fill("figures", figures, () => figures.map((figure) => element("span", figure)));
  const alarms = Object.entries(alarm_causes);
  byId("alarms").hidden = !alarms.length;
  fill("alarms", alarms, () => alarms.map(([name, cause]) => element("p", `Alarm, ${name}: ${cause}`)));
}

function nodeRow({ id, name, version, state, seen, this_node, wire, in_progress, held, alarms }) {
  const said = element("td", state === "up" ? state : `${state}, last heard ${dated(seen)}`, { up: "good", down: "bad" }[state] ?? "busy");
  const figures = state === "up" ? [wire, whole(in_progress), whole(held), element("td", alarms.join(", "), "bad")] : ["-", "-", "-", "-"];
  return row(said, `${name} (${id.slice(0, 6)})${this_node ? ", this one" : ""}`, version, ...figures);
}

function blankContext(canvas) {
  [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

function showPlots() {
  for (const figure of byId("plots").children) {
    const { kind } = figure.dataset;
    const lines = [[rates(shed(kind)), "busy"], [rates(passed(kind)), "blue"]];
    const top = Math.max(1, ...lines.flatMap(([values]) => values));
    const [shedNow, passedNow] = lines.map(([values]) => whole(values.at(-1) ?? 0));
    figure.firstChild.textContent = `${kind}: ${passedNow} passed, ${shedNow} shed`;
    const canvas = figure.lastChild;
    const [context, width, height] = [blankContext(canvas), canvas.clientWidth, canvas.clientHeight];
    context.lineWidth = 2;
    for (const [values, name] of lines) {
      context.beginPath();
      values.forEach((value, i) => context.lineTo(width * (1 - (values.length - 1 - i) / SECONDS_SHOWN), height - 1 - ((height - 16) * value) / top));
      context.strokeStyle = colour(name);
      context.stroke();
    }
    context.fillStyle = colour("faint");
    context.fillText(whole(top), 0, 18);
  }
}

// A name, and under it the last that was heard. Without evidence it is not shown as well.
function withResult(name, last, obstacle) {
  const cell = element("td", name);
  if (obstacle) cell.append(element("small", `Passed over: ${obstacle}`, "bad"));
  if (last) cell.append(element("small", `Last ${last.by}: ${last.result}, ${dated(last.at)}`, last.ok ? "good" : "bad"));
  else cell.append(element("small", "not probed", "faint"));
  return cell;
}

function centreRows(centres) {
  const isTroubled = (centre) => Boolean(centre.obstacle) || centre.last_result?.ok === false;
  const troubledFirst = centres.toSorted((a, b) => isTroubled(b) - isTroubled(a));
  const rows = troubledFirst.slice(0, MOST_CENTRES).map((centre) => {
    const action = element("td");
    if (token) {
      const button = action.appendChild(element("button", centre.out_of_service ? "Put back" : "Take out"));
      const body = JSON.stringify({ out_of_service: !centre.out_of_service });
      button.onclick = () => ask(`centres/${encodeURIComponent(centre.uri)}/state`, { method: "PUT", body }).catch(complain);
    }
    return row(withResult(centre.name ?? centre.uri, centre.last_result, centre.obstacle), action);
  });
  if (centres.length > MOST_CENTRES) rows.push(row(`and ${whole(centres.length - MOST_CENTRES)} more`));
  return rows;
}

// West, east, south and north.
function extent(points) {
  const widen = ([west, east, south, north], [x, y]) => [Math.min(west, x), Math.max(east, x), Math.min(south, y), Math.max(north, y)];
  return points.reduce(widen, [Infinity, -Infinity, Infinity, -Infinity]);
}

// Names each area in the middle of its largest part, unless the name would cover another.
function showLabels(context, shown, project) {
  const taken = [];
  Object.assign(context, { fillStyle: colour("text"), font: "12px system-ui", textAlign: "center" });
  for (const { geometry, properties } of shown) {
    const [west, east, south, north] = extent(geometry.coordinates.map(([outer]) => outer).reduce((a, b) => (b.length > a.length ? b : a)));
    const name = printable(properties.DsplayName ?? properties.ServiceURI?.replace(/^\w+:|[@;].*/g, "") ?? "").slice(0, 32);
    const [[x, y], half] = [project((west + east) / 2, (south + north) / 2), context.measureText(name).width / 2];
    if (taken.some((other) => Math.abs(other.x - x) < other.half + half + 4 && Math.abs(other.y - y) < 14)) continue;
    taken.push({ x, y, half });
    context.fillText(name, x, y - 8);
  }
}

function showMap() {
  const canvas = byId("map");
  const [context, width, height] = [blankContext(canvas), canvas.clientWidth, canvas.clientHeight];
  const shown = areas.filter((area) => area.properties.ServiceURN === byId("service").value);
  if (!shown.length) return (view = null);
  const [west, east, south, north] = extent(shown.flatMap((area) => area.geometry.coordinates.flat(2)));
  const [middleX, middleY] = [(west + east) / 2, (south + north) / 2];
  const squeeze = Math.cos((middleY * Math.PI) / 180);
  const scale = 0.96 * Math.min(width / ((east - west) * squeeze), height / (north - south));
  const project = (x, y) => [width / 2 + (x - middleX) * scale * squeeze, height / 2 - (y - middleY) * scale];
  view = (x, y) => [middleY - (y - height / 2) / scale, middleX + (x - width / 2) / (scale * squeeze)];
  context.strokeStyle = colour("faint");
  context.lineWidth = 0.6;
  shown.forEach((area, index) => {
    context.beginPath();
    for (const ring of area.geometry.coordinates.flat()) {
      ring.forEach(([x, y], i) => context[i ? "lineTo" : "moveTo"](...project(x, y)));
    }
    // From green to violet, since red and amber mean trouble on this page.
    context.fillStyle = `hsl(${140 + ((75 + 99 * index) % 160)} 60% 55% / 0.3)`;
    context.fill("evenodd");
    context.stroke();
  });
  showLabels(context, shown, project);
  // A default location is where a call is routed from, not where anybody is.
  const placed = calls.filter(({ location }) => location?.latitude != null && location.source !== "default");
  const dots = placed.toReversed().map(({ location, outcome }) => [location.latitude, location.longitude, MOODS[outcome]]);
  for (const [latitude, longitude, name] of pin ? [...dots, [...pin, "text"]] : dots) {
    context.beginPath();
    context.arc(...project(longitude, latitude), 4.5, 0, 2 * Math.PI);
    context.fillStyle = colour(name);
    context.fill();
  }
}

async function loadMap() {
  areas = (await ask("boundaries")).features;
  const services = new Set(areas.map((area) => area.properties.ServiceURN));
  byId("service").replaceChildren(...[...services].map((service) => element("option", service)));
  showMap();
}

async function explain({ offsetX, offsetY }) {
  if (!view) return;
  const [latitude, longitude] = (pin = view(offsetX, offsetY));
  const point = [latitude, ((longitude + 540) % 360) - 180].map((degrees) => degrees.toFixed(5)).join(",");
  showMap();
  const route = await ask(`route?${new URLSearchParams({ point, service: byId("service").value })}`);
  byId("destination").textContent = `A call from ${point} goes to ${route.name ?? route.uri ?? "no centre"}.`;
  byId("reasons").replaceChildren(...route.reasons.map((reason) => element("li", reason)));
}

function place({ latitude, longitude, radius, address_code, civic, source }) {
  const point = latitude == null ? null : `${latitude}, ${longitude}${radius ? ` within ${whole(radius)} m` : ""}`;
  return `${[point, address_code, ...Object.values(civic)].filter(Boolean).join(", ")} (${source})`;
}

function showDetail(call) {
  const { caller, location } = call;
  const facts = [
    ["Outcome", `${call.outcome}${call.observed ? ", observed on the wire" : ""}`],
    ["Service", call.service],
    ["Caller", `${caller.number ?? "anonymous"}, ${caller.verified ? "vouched for" : "by their own word"}${caller.withheld ? ", withheld" : ""}`],
    ["Name", caller.name],
    ["From", caller.uri],
    ["Source", call.source],
    ["Location", location && place(location)],
    ["Claimed place", location?.mismatch],
    ["Location faults", location?.faults.join("; ")],
    ["Later location", call.later_location && place(call.later_location)],
    ["Call-ID", call.call_id],
    ["Record", call.id],
  ];
  const steps = [
    [call.started, "arrived"],
    ...call.routes.map(({ at, centre, name, why, result }) => [at, `${call.observed ? "would go to" : "tried"} ${name ?? centre} (${why})${result ? `: ${result}` : ""}`]),
    [call.answered, "answered"],
    ...call.events.map(({ at, what }) => [at, what.replaceAll("-", " ")]),
    [call.ended, "ended"],
  ];
  const inOrder = steps.filter(([at]) => at).toSorted(([a], [b]) => new Date(a) - new Date(b));
  const rows = [...facts.filter(([, value]) => value), ...inOrder.map(([at, step]) => [dated(at), step])];
  byId("detail").querySelector("tbody").replaceChildren(...rows.map((cells) => row(...cells)));
  byId("detail").showModal();
}

function callRow(call, ...more) {
  const tr = row(element("td", call.outcome, MOODS[call.outcome]), dated(call.started), call.caller.number ?? call.caller.uri, ...more);
  const open = () => showDetail(call);
  return Object.assign(tr, { tabIndex: 0, onclick: open, onkeyup: ({ key }) => key === " " && open() });
}

const shortService = (call) => call.service.replace("urn:service:", "");
const orNone = (rows) => (rows.length ? rows : [row("None")]);

// What comes back after the token or the search has changed is not shown.
async function askPrivately(path) {
  const [asker, asked] = [token, query];
  const body = await ask(path);
  if (asker !== token || asked !== query) throw new Error("");
  if (body.partial || byId("notice").textContent === PARTIAL) byId("notice").textContent = body.partial ? PARTIAL : "";
  return body;
}

async function showCalls() {
  ({ calls } = await askPrivately(`calls?limit=50&${query}`));
  byId("recent").hidden = false;
  fill("calls", calls, () => {
    showMap();
    return orNone(calls.map((call) => callRow(call, call.caller.name, shortService(call), call.centre)));
  });
}

// A centre's token may see neither list.
async function showOperatorsLists() {
  const unlessForbidden = (error) => (error.status === 403 ? null : Promise.reject(error));
  const senders = await askPrivately("senders").catch(unlessForbidden);
  if (!senders) return;
  byId("heaviest").hidden = false;
  fill("senders", senders, ({ wire, calls }) =>
    orNone([
      ...wire.map(({ address, messages_per_second }) => row(address, `${whole(messages_per_second)} messages/s`)),
      ...calls.map(({ address, calls }) => row(address, `${whole(calls)} calls in 15 min`)),
    ]),
  );
  if (isAlone) return;
  const missed = (await askPrivately("missed?limit=200")).calls;
  byId("unreached").hidden = false;
  fill("missed", missed, () => orNone(missed.map((call) => callRow(call, call.tries, shortService(call), call.caller.name))));
}

// The lists read many records, so they are asked for less often, and nothing else waits for them.
async function followLists() {
  for (;;) {
    if (token) await showOperatorsLists().catch(complain);
    await pause(10000);
  }
}

function complain(error) {
  if (error.message) byId("notice").textContent = error.message;
}

function setToken(value) {
  [token, calls] = [value, []];
  byId("token").value = byId("notice").textContent = "";
  byId("sign-in").hidden = Boolean(token);
  byId("sign-out").hidden = !token;
  for (const section of document.querySelectorAll(".private")) section.hidden = true;
  for (const id of ["calls", "missed", "senders"]) fill(id, null, () => []);
  byId("detail").querySelector("tbody").replaceChildren();
  showMap();
}

async function refresh() {
  const status = await ask("status").catch(() => null);
  document.body.classList.toggle("stale", !status);
  if (!status) {
    const detail = `The ${isAlone ? "fast path" : "control process"} doesn't answer.`;
    for (const id of ["protected", "congested", "through"]) answer(id, "bad", "Unknown", detail);
    return;
  }
  samples.push({ at: performance.now(), messages: status.messages });
  samples.splice(0, samples.length - SECONDS_SHOWN - 1);
  showNode(status);
  byId("cluster").hidden = !status.nodes.length;
  fill("nodes", status.nodes, (nodes) => nodes.map(nodeRow));
  showWire(status);
  showVerdict(status.emergency);
  showPlots();
  fill("centres", status.centres, centreRows);
  byId("testing").hidden = !status.test_calls.length;
  fill("tests", status.test_calls, (tests) => tests.map(({ target, last_result }) => row(withResult(target, last_result))));
  if (!isAlone && status.tables_loaded !== tablesLoaded) await loadMap().then(() => (tablesLoaded = status.tables_loaded));
  if (token && !isAlone) await showCalls();
}

for (const kind of ["emergency", "callback", "priority", "test", "normal"]) {
  const figure = byId("plots").appendChild(element("figure"));
  figure.dataset.kind = kind;
  figure.append(element("figcaption"), element("canvas"));
}
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  Promise.all([isAlone || showCalls(), showOperatorsLists()]).catch((error) => {
    if (error.status === 401) setToken("");
    complain(error);
  });
};
byId("search").onsubmit = (event) => {
  event.preventDefault();
  query = `${new URLSearchParams([...new FormData(event.target)].filter(([, value]) => value.trim()))}`;
  byId("notice").textContent = "";
  showCalls().catch(complain);
};
byId("sign-out").onclick = () => setToken("");
byId("map").onclick = (event) => explain(event).catch(complain);
byId("service").onchange = window.onresize = () => showMap();

followLists();
(async () => {
  for (;;) {
    await refresh().catch(complain);
    await pause(1000);
  }
})();
