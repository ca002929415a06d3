// The operator's page. Names and reasons go in as text nodes only, and never reach Plotly, which reads HTML.
"use strict";

const POLL_MS = 1000;
const ANSWER_MS = 5000;
const MANY_SUBSYSTEMS = 16;
const STATUSES = ["fallback", "fault", "early", "manual", "converged", "waiting"]; // the gravest first
const USER_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a7b00", "#8b9096"];
const LINES = {
  plant: { color: "#222", width: 1.8 },
  plan: { color: "#0072b2", width: 1.8, dash: "dash" },
  advice: { color: "#0072b2", width: 1.4 },
  setpoint: { color: "#009e73", width: 1.6, dash: "dot" },
  limit: { color: "#d55e00", width: 1 },
};

let state = null;
let heardAt = 0; // by performance.now(), so the two computers' clocks need not agree
let isSilent = false;
let chosen = null;
let drawn = "";

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

const row = (className, ...cells) => element("tr", className, ...cells.map((cell) => element("td", "", cell)));

function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

async function fetched(path) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(ANSWER_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function showAlarms() {
  const hasSample = state !== null && state.sample !== null;
  const age = hasSample ? state.age + (performance.now() - heardAt) / 1000 : 0;
  const isOld = hasSample && (isSilent || state.age > state.oldAfter || age > state.oldAfter + ANSWER_MS / 1000);
  const alarms = isSilent ? ["The service does not answer."] : [...(state?.alarms ?? [])];
  if (isOld) alarms.unshift(`These data are old: the last sample was ${duration(age)} ago.`);
  const lines = alarms.map((words) => element("p", "", words));
  if (!hasSample && !lines.length) lines.push(element("p", "calm", "Waiting for the first sample."));
  if (byId("alarms").textContent !== lines.map((line) => line.textContent).join("")) {
    byId("alarms").replaceChildren(...lines);
  }
  document.body.classList.toggle("old", isOld);
}

function showSubsystems() {
  const { subsystems } = state;
  const holder = byId("subsystems");
  const isMany = subsystems.length > MANY_SUBSYSTEMS;
  holder.classList.toggle("many", isMany);
  // The buttons are kept, so that a click or the keyboard's focus survives an update.
  while (holder.children.length > subsystems.length) holder.lastChild.remove();
  subsystems.forEach(({ name, status, reason }, at) => {
    const button = holder.children[at] ?? holder.appendChild(element("button"));
    if (button.textContent !== name) button.textContent = name;
    Object.assign(button, { className: status, title: reason ? `${status}: ${reason}` : status });
    button.setAttribute("aria-pressed", name === chosen);
    button.onclick = () => {
      chosen = name === chosen ? null : name;
      showSubsystems();
      showTrends().catch(() => {});
    };
  });
  const tally = STATUSES.map((status) => [status, subsystems.filter((one) => one.status === status).length]);
  byId("tally").textContent = tally.filter(([, count]) => count).map(([status, count]) => `${count} ${status}`).join(", ");

  // Subsystems with the same story share a row.
  const stories = new Map();
  for (const one of subsystems.filter(({ reason }) => reason || !isMany)) {
    const key = one.reason ? `${one.status} ${one.reason}` : one.name;
    if (!stories.has(key)) stories.set(key, { ...one, count: 0 });
    stories.get(key).count += 1;
  }
  const told = [...stories.values()].sort((a, b) => STATUSES.indexOf(a.status) - STATUSES.indexOf(b.status));
  byId("reasons").replaceChildren(
    ...told.map(({ name, count, status, reason }) =>
      row("", count > 1 ? `${name} and ${count - 1} more` : name, element("span", status, status), reason),
    ),
  );
}

function resource({ name, use, price, users }) {
  const stack = element("div", "stack");
  const key = element("p", "note");
  users.forEach((user, at) => {
    const [part, mark] = [element("div"), element("i")];
    part.style.width = `${100 * user.share}%`;
    part.style.background = mark.style.background = USER_COLOURS[at];
    stack.append(part);
    key.append(element("span", "", mark, `${user.name} ${user.use}`));
  });
  const title = element("p", "", element("b", "", name), element("span", "", use), element("span", "", `price ${price}`));
  return element("div", "resource", title, stack, key);
}

function showOverview() {
  document.title = `${state.name}: ${state.status ?? "waiting"}`;
  byId("name").textContent = state.name;
  byId("mode").textContent = state.writes ? "Closed loop" : "Advisory: nothing is written";
  byId("advice-key").hidden = state.writes;
  Object.assign(byId("status"), { className: state.status ?? "waiting", textContent: state.status ?? "waiting" });
  showSubsystems();
  if (state.sample === null) return;
  byId("status").title = state.reason;
  byId("sample").textContent =
    `Sample ${state.sample} at ${new Date(1000 * state.started).toLocaleTimeString()}, ${state.effort}`;
  byId("resources-section").hidden = !state.resources.length;
  byId("resources").replaceChildren(...state.resources.map(resource));
  const shown = (rows, count) => (count > rows.length ? `the first ${rows.length} of ${count}` : `${count || "none"}`);
  byId("limit-count").textContent = shown(state.limits, state.limitCount);
  byId("limits").replaceChildren(...state.limits.map((one) => row(one.broken ? "broken" : "", one.name, one.limit, one.when)));
  byId("prices-section").hidden = !state.prices.length;
  byId("price-count").textContent = shown(state.prices, state.priceCount);
  byId("prices").replaceChildren(...state.prices.map((one) => row("", one.name, one.price)));
}

function draw(figure, { name, now, lines }) {
  figure.firstChild.replaceChildren(element("span", "", name), element("b", "", now));
  const traces = lines.map(({ role, x, y, held }) => ({
    x, y, name: role, mode: "lines", line: { ...LINES[role], shape: held ? "hv" : "linear" },
    hovertemplate: "%{y:.5~g} at %{x:.4~g}",
  }));
  const layout = {
    margin: { l: 48, r: 6, t: 4, b: 22 },
    showlegend: false,
    dragmode: false,
    font: { size: 11 },
    xaxis: { zerolinecolor: "#888", gridcolor: "#eceef0" },
    yaxis: { zeroline: false, gridcolor: "#eceef0", tickformat: ".5~g" },
  };
  return Plotly.react(figure.lastChild, traces, layout, { displayModeBar: false, responsive: true });
}

async function showTrends() {
  const wanted = JSON.stringify([state.started, chosen]);
  if (wanted === drawn || typeof Plotly === "undefined") return;
  const asked = chosen;
  const { charts, more, axis, subsystem } = await fetched(
    asked === null ? "trends.json" : `trends.json?subsystem=${encodeURIComponent(asked)}`,
  );
  if (asked !== chosen) return;
  drawn = wanted;
  const holder = byId("charts");
  while (holder.children.length > charts.length) {
    Plotly.purge(holder.lastChild.lastChild);
    holder.lastChild.remove();
  }
  while (holder.children.length < charts.length) {
    holder.append(element("figure", "", element("figcaption"), element("div", "chart")));
  }
  const left = more ? `, without ${more} more` : "";
  byId("chosen").textContent = `${subsystem === null ? "of the whole plant" : `of ${subsystem}`}${left}. Choose a subsystem by its button.`;
  byId("axis").textContent = axis;
  await Promise.all(charts.map((chart, at) => draw(holder.children[at], chart)));
}

async function poll() {
  try {
    const before = state;
    state = await fetched("state.json");
    [heardAt, isSilent] = [performance.now(), false];
    if (state.sample === null || state.started !== before?.started) showOverview();
    showAlarms();
    await showTrends();
  } catch {
    isSilent = true;
  }
  showAlarms();
  setTimeout(poll, POLL_MS);
}

poll();
setInterval(showAlarms, POLL_MS);
