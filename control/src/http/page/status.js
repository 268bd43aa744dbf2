// Text from the API reaches the page only through textContent, so a caller's name is never markup.
"use strict";

const SECONDS_SHOWN = 60;
const MOST_CENTRES = 200;
const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const whole = (number) => Math.round(number).toLocaleString("en");

const samples = [];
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

async function ask(path, options = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/v1/${path}`, { headers, signal: AbortSignal.timeout(10000), ...options });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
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
const lastMinute = (counter) => growth(counter).slice(-60).reduce((sum, more) => sum + more, 0);
const passed = (kind) => (sample) => sample.messages[kind].forwarded + sample.messages[kind].diverted;
const shed = (kind) => (sample) => sample.messages[kind].shed;

function showAnswers(status) {
  if (!status.protected) {
    answer("protected", "bad", "No", "No fast path is reporting, or some of its workers aren't.");
    answer("congested", "", "Unknown", "Only the fast path can tell.");
  } else {
    if (status.limit) answer("protected", "good", "Yes", `The limit is ${whole(status.limit)} messages a second.`);
    else answer("protected", "busy", "Marking only", "No limit is set, so nothing is held back.");
    if (status.congested) answer("congested", "busy", "Yes", `${whole(rates(shed("normal")).at(-1) ?? 0)} ordinary messages a second are shed.`);
    else answer("congested", "good", "No", "Nothing is being shed.");
  }
  const [lost, failed] = [lastMinute(shed("emergency")), lastMinute((sample) => sample.calls.ended.failed ?? 0)];
  const through = lastMinute(passed("emergency")) + lastMinute((sample) => sample.calls.ended.answered ?? 0);
  const span = `In the last ${Math.min(60, samples.length - 1)} s`;
  if (lost + failed > 0) answer("through", "bad", "Not all", `${span}, ${whole(lost)} messages were shed and ${whole(failed)} calls failed.`);
  else if (through > 0) answer("through", "good", "Yes", `${span}, none was shed and none failed.`);
  else answer("through", "", "None seen", `${span}, none has come.`);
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

function showCentres(centres) {
  // Rebuilding the table every second would take a button from under the pointer.
  const state = JSON.stringify([centres, Boolean(token)]);
  if (byId("centres").dataset.state === state) return;
  byId("centres").dataset.state = state;
  const troubledFirst = centres.toSorted((a, b) => Boolean(b.obstacle) - Boolean(a.obstacle));
  const rows = troubledFirst.slice(0, MOST_CENTRES).map((centre) => {
    const action = element("td");
    if (token) {
      const button = action.appendChild(element("button", centre.obstacle ? "Put back" : "Take out"));
      const body = JSON.stringify({ out_of_service: !centre.obstacle });
      button.onclick = () => ask(`centres/${encodeURIComponent(centre.uri)}/state`, { method: "PUT", body }).catch(complain);
    }
    return row(centre.name ?? centre.uri, element("td", centre.obstacle ?? "available", centre.obstacle ? "bad" : "good"), action);
  });
  if (centres.length > MOST_CENTRES) rows.push(row(`and ${whole(centres.length - MOST_CENTRES)} more`));
  byId("centres").replaceChildren(...rows);
}

function showMap(pin) {
  const canvas = byId("map");
  const [context, width, height] = [blankContext(canvas), canvas.clientWidth, canvas.clientHeight];
  const shown = areas.filter((area) => area.properties.ServiceURN === byId("service").value);
  let [west, east, south, north] = [Infinity, -Infinity, Infinity, -Infinity];
  for (const [x, y] of shown.flatMap((area) => area.geometry.coordinates.flat(2))) {
    [west, east, south, north] = [Math.min(west, x), Math.max(east, x), Math.min(south, y), Math.max(north, y)];
  }
  if (!shown.length) return (view = null);
  const [middleX, middleY] = [(west + east) / 2, (south + north) / 2];
  const squeeze = Math.cos((middleY * Math.PI) / 180);
  const scale = 0.96 * Math.min(width / ((east - west) * squeeze), height / (north - south));
  view = (x, y) => [middleY - (y - height / 2) / scale, middleX + (x - width / 2) / (scale * squeeze)];
  context.strokeStyle = colour("faint");
  context.lineWidth = 0.6;
  shown.forEach((area, index) => {
    context.beginPath();
    for (const ring of area.geometry.coordinates.flat()) {
      ring.forEach(([x, y], i) => context[i ? "lineTo" : "moveTo"](width / 2 + (x - middleX) * scale * squeeze, height / 2 - (y - middleY) * scale));
    }
    // From green to violet, since red and amber mean trouble on this page.
    context.fillStyle = `hsl(${140 + ((75 + 99 * index) % 160)} 60% 55% / 0.3)`;
    context.fill("evenodd");
    context.stroke();
  });
  if (pin) {
    context.beginPath();
    context.arc(...pin, 5, 0, 2 * Math.PI);
    context.fillStyle = colour("bad");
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
  const [latitude, longitude] = view(offsetX, offsetY);
  const point = [latitude, ((longitude + 540) % 360) - 180].map((degrees) => degrees.toFixed(5)).join(",");
  showMap([offsetX, offsetY]);
  const route = await ask(`route?${new URLSearchParams({ point, service: byId("service").value })}`);
  byId("destination").textContent = `A call from ${point} goes to ${route.name ?? route.uri ?? "no centre"}.`;
  byId("reasons").replaceChildren(...route.reasons.map((reason) => element("li", reason)));
}

async function showCalls() {
  const { calls } = await ask("calls?limit=20");
  const cells = ({ started, caller, service, centre, outcome }) =>
    row(new Date(started).toLocaleTimeString(), caller.number ?? caller.uri, caller.name, service, centre, outcome);
  byId("calls").replaceChildren(...calls.map(cells));
}

function complain(error) {
  byId("notice").textContent = error.message;
}

function setToken(value) {
  token = value;
  byId("token").value = byId("notice").textContent = "";
  byId("sign-in").hidden = Boolean(token);
  byId("sign-out").hidden = byId("recent").hidden = !token;
  byId("calls").replaceChildren();
}

async function refresh() {
  const status = await ask("status").catch(() => null);
  if (!status) {
    for (const id of ["protected", "congested", "through"]) answer(id, "bad", "Unknown", "The control process doesn't answer.");
    return;
  }
  samples.push({ at: performance.now(), messages: status.messages, calls: status.calls });
  samples.splice(0, samples.length - SECONDS_SHOWN - 1);
  showAnswers(status);
  showPlots();
  showCentres(status.centres);
  if (status.alarms.length) complain(new Error(`Alarm: ${status.alarms.join(", ")}. See the log.`));
  if (status.tables_loaded !== tablesLoaded) await loadMap().then(() => (tablesLoaded = status.tables_loaded));
  if (token) await showCalls();
}

for (const kind of ["emergency", "callback", "priority", "test", "normal"]) {
  const figure = byId("plots").appendChild(element("figure"));
  figure.dataset.kind = kind;
  figure.append(element("figcaption"), element("canvas"));
}
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  showCalls().catch((error) => {
    setToken("");
    complain(error);
  });
};
byId("sign-out").onclick = () => setToken("");
byId("map").onclick = (event) => explain(event).catch(complain);
byId("service").onchange = window.onresize = () => showMap();

(async () => {
  for (;;) {
    await refresh().catch(complain);
    await new Promise((resume) => setTimeout(resume, 1000));
  }
})();
