// Draws panels: figures, tables and notices. The report holds this file whole, so it imports nothing.
// Text from the daemon only ever goes in as text nodes.

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

const AXIS = {
  gridcolor: "--rule",
  zerolinecolor: "--rule",
  linecolor: "--rule",
  showline: true,
  mirror: true,
  automargin: true,
  title: { standoff: 8 },
};

const LOOK = {
  paper_bgcolor: "--card",
  plot_bgcolor: "--card",
  font: { color: "--ink", size: 12.5 },
  margin: { l: 70, r: 12, t: 24, b: 44 },
  legend: { orientation: "h", x: 0, y: 1, yref: "container", yanchor: "top" },
  modebar: { bgcolor: "--card", color: "--muted", activecolor: "--ink" },
  xaxis: AXIS,
  yaxis: AXIS,
};

/** A copy in which each colour written as `--name` has its value in the present theme. */
function themed(value, style, key = "") {
  if (typeof value === "string" && key.endsWith("color") && value.startsWith("--")) {
    return style.getPropertyValue(value).trim();
  }
  if (Array.isArray(value)) {
    return value[0]?.constructor === Object ? value.map((item) => themed(item, style)) : [...value];
  }
  if (value?.constructor !== Object) return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, themed(item, style, name)]));
}

async function drawFigure(holder, figure) {
  const style = getComputedStyle(document.body);
  const look = themed(LOOK, style);
  look.font.family = style.fontFamily;
  // A constant `uirevision` keeps the viewer's zoom when new data come.
  const layout = { uirevision: "kept", ...themed(figure.layout, style), template: { layout: look } };
  if (layout.annotations?.length) layout.margin = { t: 52 };
  const fresh = !holder.on;
  holder.style.height = `${layout.height}px`;
  await Plotly.react(holder, themed(figure.data, style), layout, CONFIG);
  if (fresh) {
    holder.on?.("plotly_click", ({ points }) => {
      const detail = points[0].customdata;
      if (detail) holder.dispatchEvent(new CustomEvent("station", { detail, bubbles: true }));
    });
  }
}

function drawTable(holder, { header, rows, states }) {
  const head = element("tr", "", ...header.map((text) => element("th", "", text)));
  const cell = (text) => element("td", text.length > 28 ? "long" : "", text);
  const body = rows.map((cells, row) => element("tr", states[row], ...cells.map(cell)));
  const top = header.length ? [element("thead", "", head)] : [];
  holder.replaceChildren(element("table", "", ...top, element("tbody", "", ...body)));
}

export function discard(node) {
  node.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  node.remove();
}

/** Make `part` show `panels`, leaving alone those that have not changed. */
export async function drawPanels(part, panels) {
  const old = new Map([...part.querySelectorAll(".panel")].map((node) => [node.dataset.key, node]));
  const drawing = panels.map((panel, order) => {
    const kind = panel.figure ? "figure" : panel.table ? "cells" : "notice";
    const key = `${kind} ${panel.id}`;
    let node = old.get(key);
    old.delete(key);
    if (!node) {
      const size = panel.half ? "panel half" : "panel";
      node = element("article", size, element("h2"), element("p", "note"), element("div", kind));
      node.dataset.key = key;
      part.append(node);
    }
    node.style.order = order;
    return [node, panel];
  });
  old.forEach(discard);
  for (const [node, panel] of drawing) {
    const content = document.documentElement.dataset.theme + JSON.stringify(panel);
    if (node.drawn === content || !node.isConnected) continue;
    node.drawn = content;
    const [title, note, holder] = node.children;
    title.textContent = panel.title;
    note.textContent = panel.note;
    if (panel.table) drawTable(holder, panel.table);
    if (panel.figure) await drawFigure(holder, panel.figure);
  }
}
