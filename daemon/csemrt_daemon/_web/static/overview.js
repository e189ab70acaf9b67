// The header and the overview: what is read from across the lab.

import { element } from "./panels.js";

export const STATES = { good: "Good", warning: "Warning", fault: "Fault", waiting: "No data" };
const MANY = 24;

const byId = (id) => document.getElementById(id);
export const clock = (time) => (time ? `${time.slice(0, 19).replace("T", " ")} UTC` : "–");
// The date is left out only if it is that of `now`: a fault of last week must not pass for today's.
const moment = (time, now) => clock(time).slice(now?.startsWith(time.slice(0, 10)) ? 11 : 0);
const fixed = (value, digits, unit) => (value == null ? "–" : `${value.toFixed(digits).replace("-", "−")}${unit}`);
const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const kilometres = (metres) => fixed(metres == null ? null : metres / 1000, 2, " km");

/** A receiver's view, opened on the channel that is in trouble. */
export function receiverLink({ station, suspect }) {
  return `#/receiver?${new URLSearchParams(suspect ? { station, channel: suspect } : { station })}`;
}

/** An alarm names its station, which a tile or a heading has done already. */
export function reasonsOf({ station, reasons }) {
  return reasons.map((text) => (text.startsWith(`${station} `) ? text.slice(station.length + 1) : text));
}

function count(overview, state) {
  return overview.receivers.filter((receiver) => receiver.state === state).length;
}

/** The state, a headline, and a line of detail. */
function verdict(overview) {
  const { health, alarms, receivers, transmitter } = overview;
  const good = count(overview, "good");
  const tally = `${good} of ${plural(receivers.length, "receiver")} good`;
  const detail = `${alarms.length ? plural(alarms.length, "active alarm") : "No alarms"}. ${tally}.`;
  if (health === "failed") return ["fault", "Failed", detail];
  if (health === "degraded") return ["warning", "Degraded", detail];
  if (count(overview, "waiting") === receivers.length || !overview.data_time) {
    return ["waiting", "Waiting for data", detail];
  }
  if (transmitter.off) return ["waiting", "Transmitter off", detail];
  if (transmitter.state !== "good") return ["warning", "Check transmitter", detail];
  return good === receivers.length ? ["good", "All good", detail] : ["warning", "Check receivers", detail];
}

/** With no word from the daemon, its last verdict no longer stands. */
export function withdrawVerdict() {
  byId("health").className = "live waiting";
  byId("verdict").className = "waiting";
  byId("health").textContent = byId("verdict").firstChild.textContent = "Unknown";
  byId("verdict").lastChild.textContent = "What is shown below is old.";
}

export function drawHeader(overview) {
  const [state, headline] = verdict(overview);
  byId("health").className = `live ${state}`;
  byId("health").textContent = headline;
  byId("survey").textContent = overview.name;
  byId("line").textContent = overview.line ? `Line ${overview.line}` : "";
  byId("clock").textContent = `Now ${clock(overview.time)}\nData to ${clock(overview.data_time)}`;
  document.title = `${headline} · ${overview.name} · csemrt`;
}

/** Bring a list of nodes up to date in place: a node replaced under a finger would lose the click. */
function reconcile(parent, items, make, update) {
  while (parent.children.length > items.length) parent.lastChild.remove();
  while (parent.children.length < items.length) parent.append(make());
  items.forEach((item, index) => update(parent.children[index], item));
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function drawAlarms({ time, alarms, receivers, transmitter }) {
  const make = () => element("li", "", element("a", "", element("span"), element("time")));
  const gravestFirst = alarms.toSorted((a, b) => (b.severity === "failed") - (a.severity === "failed"));
  reconcile(byId("active"), gravestFirst, make, (item, { code, station, severity, text, since }) => {
    const link = item.firstChild;
    item.className = severity === "failed" ? "fault" : "warning";
    const receiver = receivers.find((each) => each.station === station);
    if (receiver) link.href = receiverLink(receiver);
    else if (code.startsWith("nav_") || code.startsWith("nmea_")) link.href = "#/map";
    else link.href = station === transmitter.station ? "#/transmitter" : "#/alarms";
    setText(link.firstChild, station && !text.includes(station) ? `${station}: ${text}` : text);
    setText(link.lastChild, `since ${moment(since, time)}`);
  });
}

function transmitterCard({ transmitter }) {
  const { state, off, waveform, period_s, current_a, freqs_hz, harmonics_a, driver, link, armed } = transmitter;
  const heard = transmitter.live;
  const facts = [["State", !heard ? "No data" : off ? "Off" : "Transmitting"]];
  if (period_s) facts.push(["Waveform", `${waveform ?? "as measured"}, ${period_s} s`]);
  if (heard && current_a != null) facts.push(["Current", fixed(current_a, 0, " A")]);
  else if (heard && !off && freqs_hz.length) {
    const strongest = harmonics_a.indexOf(Math.max(...harmonics_a));
    if (strongest >= 0) facts.push([`At ${+freqs_hz[strongest].toPrecision(4)} Hz`, fixed(harmonics_a[strongest], 0, " A")]);
  }
  if (driver) facts.push(["Control", `${armed ? "Armed" : "Disarmed"}, link ${link}`]);
  return { title: "Transmitter", link: "#/transmitter", state, facts };
}

function antennaCard({ data_time, navigation: { state, time, pose } }) {
  const facts = [["Last fix", time ? `${moment(time, data_time)}${state === "stale" ? ", stale" : ""}` : "No navigation"]];
  if (pose) facts.push(["Heading", fixed(pose.azimuth_deg, 0, "°")], ["Depth", fixed(pose.depth_m, 0, " m")]);
  if (pose?.altitude_m != null) facts.push(["Altitude", fixed(pose.altitude_m, 0, " m")]);
  return { title: "Antenna", link: "#/map", state: { none: "waiting", stale: "warning", live: "good" }[state], facts };
}

function storeCard({ store: { free_bytes, hours_left }, alarms }) {
  const troubled = alarms.some(({ code }) => code === "store" || code.startsWith("disk"));
  const facts = [["Free", fixed(free_bytes / 1e9, free_bytes < 1e10 ? 1 : 0, " GB")]];
  if (hours_left != null) facts.push(["Room for", hours_left < 72 ? fixed(hours_left, 0, " h") : fixed(hours_left / 24, 0, " days")]);
  return { title: "Disk", link: "#/alarms", state: troubled ? "fault" : "good", facts };
}

function drawCards(overview) {
  const cards = [transmitterCard(overview), antennaCard(overview)];
  if (overview.store.free_bytes != null) cards.push(storeCard(overview));
  const make = () => element("a", "", element("h2"), element("dl"));
  reconcile(byId("cards"), cards, make, (card, { title, link, state, facts }) => {
    card.className = `card ${state}`;
    if (link) card.href = link;
    setText(card.firstChild, title);
    const makeFact = () => element("div", "", element("dt"), element("dd"));
    reconcile(card.lastChild, facts, makeFact, (fact, [name, value]) => {
      setText(fact.firstChild, name);
      setText(fact.lastChild, value);
    });
  });
}

function drawGrid(overview) {
  const many = overview.receivers.length > MANY;
  byId("grid").classList.toggle("many", many);
  byId("grid").style.setProperty("--letters", Math.max(4, ...overview.receivers.map(({ station }) => station.length)));
  const make = () => element("a", "", element("b"), element("span"), element("small"));
  reconcile(byId("grid"), overview.receivers, make, (tile, receiver) => {
    const { station, state, reasons, reference, offset_m, snr_db } = receiver;
    const figures = [];
    if (reference) figures.push("reference");
    else if (offset_m != null) figures.push(kilometres(offset_m));
    if (snr_db != null && !reference && !(many && figures.length)) figures.push(`S/N ${fixed(snr_db, 0, " dB")}`);
    tile.className = `tile ${state}`;
    tile.href = receiverLink(receiver);
    tile.title = [`${station}: ${STATES[state]}`, ...reasons].join("\n");
    [station, figures.join(" · "), reasonsOf(receiver)[0] ?? ""].forEach((text, index) => setText(tile.children[index], text));
  });
  const present = Object.keys(STATES).filter((state) => count(overview, state));
  const label = (state) => element("span", state, `${STATES[state]}: ${count(overview, state)}`);
  byId("tally").replaceChildren(...present.map(label));
}

export function drawOverview(overview) {
  const [state, headline, detail] = verdict(overview);
  const banner = byId("verdict");
  banner.className = state;
  setText(banner.firstChild, headline);
  setText(banner.lastChild, detail);
  drawAlarms(overview);
  drawCards(overview);
  drawGrid(overview);
}
