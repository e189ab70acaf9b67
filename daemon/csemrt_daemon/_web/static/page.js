// Ties the page together. The address after # says what is shown, so a reload keeps the view.

import { watch } from "./link.js";
import { STATES, clock, drawHeader, drawOverview, kilometres, reasonsOf, receiverLink, withdrawVerdict } from "./overview.js";
import { discard, drawPanels, element } from "./panels.js";

const FETCH_TIMEOUT_MS = 15000;

// A part is fetched again when a push changes its `stamp`, but no more often than `everyMs`.
const always = (overview) => overview.time;
// The minute is in it because `csemrt process` may retire stacks, which publishes nothing.
const stacksOf = (overview, { station }) => `${receiverIn(overview, station)?.version} ${overview.time.slice(0, 16)}`;
const VIEWS = {
  overview: { controls: [], parts: [] },
  receiver: {
    controls: ["station", "channel", "line", "axis"],
    parts: [
      { name: "response", stamp: stacksOf, everyMs: 2500 },
      { name: "live", stamp: always, everyMs: 900 },
      { name: "spectra", stamp: always, everyMs: 8000 },
    ],
  },
  transmitter: { controls: [], parts: [{ name: "transmitter", stamp: always, everyMs: 900 }] },
  map: { controls: ["line"], parts: [{ name: "map", stamp: always, everyMs: 2500 }] },
  alarms: { controls: [], parts: [{ name: "alarms", stamp: always, everyMs: 1900 }] },
};

const byId = (id) => document.getElementById(id);
const receiverIn = (overview, station) => overview.receivers.find((each) => each.station === station);
let overview = null;
let shown = { key: null, parts: [] };

class Part {
  constructor(kind, choices) {
    Object.assign(this, kind, { choices, node: element("div", "part"), panels: [], fetchedAt: -Infinity });
    this.node.dataset.part = kind.name;
  }

  async update() {
    const stamp = this.stamp(overview, this.choices);
    const soon = performance.now() - this.fetchedAt < this.everyMs;
    if (this.busy || soon || stamp === this.fetchedStamp || document.hidden) return;
    this.busy = true;
    this.fetchedAt = performance.now();
    try {
      const address = `parts/${this.name}?${new URLSearchParams(this.choices)}`;
      const answer = await fetch(address, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
      if (!answer.ok) throw new Error((await answer.json().catch(() => ({}))).error ?? answer.statusText);
      this.panels = await answer.json();
      this.fetchedStamp = stamp;
      this.fail(null);
      await this.draw();
    } catch (error) {
      this.fail(error.message);
    } finally {
      this.busy = false;
    }
  }

  draw() {
    return drawPanels(this.node, this.panels);
  }

  fail(cause) {
    this.node.classList.toggle("failed", Boolean(cause));
    this.node.querySelector(".failure")?.remove();
    if (cause) this.node.append(element("p", "failure", `This could not be brought up to date: ${cause}`));
  }
}

function requested() {
  const [path, query] = location.hash.slice(2).split("?");
  return [Object.hasOwn(VIEWS, path) ? path : "overview", new URLSearchParams(query)];
}

/** For each control, its options as [value, label], and the value in force. */
function offers(given) {
  const stations = overview.receivers.map((receiver) => receiver.station);
  const station = given.get("station") ?? stations[0];
  const { channels = [], rotated = [] } = receiverIn(overview, station) ?? {};
  const same = (name) => [name, name];
  const lines = overview.lines.map(({ name }) => [name, `Line ${name}`]).reverse();
  return {
    station: [stations.map(same), station],
    channel: [[...channels, ...rotated].map(same), given.get("channel") ?? channels[0] ?? ""],
    line: [[["", "Last 12 hours"], ...lines], given.get("line") ?? overview.line ?? ""],
    axis: [[["offset", "Offset"], ["time", "Time"]], given.get("axis") ?? "offset"],
  };
}

function drawControl(name, [options, value], wanted) {
  const select = byId(`choose-${name}`);
  select.parentElement.hidden = !wanted;
  const content = JSON.stringify([options, value]);
  if (select.drawn === content) return;
  select.drawn = content;
  select.replaceChildren(...options.map(([each, label]) => new Option(label, each, false, each === value)));
}

function drawWhy(station) {
  const why = byId("why");
  why.hidden = !station;
  if (!station) return;
  why.className = station.state;
  const offset = station.offset_m == null ? [] : [`Offset ${kilometres(station.offset_m)}`];
  const reasons = [...reasonsOf(station), ...offset].join(" · ");
  why.replaceChildren(element("strong", "", `${station.station}: ${STATES[station.state]}`), reasons);
}

function draw() {
  const [view, given] = requested();
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.dataset.view === view ? "page" : null;
  }
  if (!overview) return;
  byId("overview").hidden = view !== "overview";
  byId("detail").hidden = view === "overview";
  drawHeader(overview);
  if (view === "overview") drawOverview(overview);

  const { controls, parts } = VIEWS[view];
  const offered = offers(given);
  Object.entries(offered).forEach(([name, offer]) => drawControl(name, offer, controls.includes(name)));
  const choices = Object.fromEntries(controls.map((name) => [name, offered[name][1]]));
  drawWhy(view === "transmitter" ? overview.transmitter : receiverIn(overview, choices.station));
  if (view === "receiver") document.querySelector("[data-view=receiver]").href = location.hash;

  const key = JSON.stringify([view, choices]);
  if (key !== shown.key) {
    shown.parts.forEach((part) => discard(part.node));
    shown = { key, parts: parts.map((kind) => new Part(kind, choices)) };
    byId("parts").append(...shown.parts.map((part) => part.node));
  }
  shown.parts.forEach((part) => part.update());
}

function choose({ target }) {
  const [view, given] = requested();
  const name = target.parentElement.dataset.for;
  given.set(name, target.value);
  if (name === "station") {
    const { channels, rotated } = receiverIn(overview, target.value);
    if (![...channels, ...rotated].includes(given.get("channel"))) given.delete("channel");
  }
  location.hash = `#/${view}?${given}`;
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  shown.parts.forEach((part) => part.draw());
}

function onLost() {
  document.body.classList.add("offline");
  document.title = "NOT LIVE · csemrt";
  withdrawVerdict();
  byId("lost").textContent = overview
    ? `NOT LIVE: no word from the daemon since ${clock(overview.time)}. Reconnecting…`
    : "NOT LIVE: the daemon does not answer. Trying again…";
  shown.parts.forEach((part) => (part.fetchedStamp = null));
}

function onOverview(pushed) {
  overview = pushed;
  document.body.classList.remove("offline");
  draw();
}

setTheme(localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light"));
byId("theme").addEventListener("click", () => {
  const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  localStorage.setItem("theme", theme);
  setTheme(theme);
});
byId("controls").addEventListener("change", choose);
addEventListener("station", ({ detail }) => (location.hash = receiverLink(receiverIn(overview, detail))));
addEventListener("hashchange", () => document.body.classList.contains("offline") || draw());
watch(onOverview, onLost);
