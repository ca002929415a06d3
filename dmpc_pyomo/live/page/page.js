// The operator's page. Names and reasons go in as text nodes only, and never reach Plotly, which reads HTML.
"use strict";

const POLL_MS = 1000;
const ANSWER_MS = 5000;
const MANY_SUBSYSTEMS = 16;
// The style of each condition, the gravest first.
const STYLES = {
  "no control": "stopped",
  degraded: "degraded",
  manual: "manual",
  "partly manual": "manual",
  controlling: "normal",
  advising: "normal",
  "no inputs": "normal",
  waiting: "normal",
};
const CONDITIONS = Object.keys(STYLES);
const USER_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a7b00", "#8b9096"];
const LINES = {
  plant: { color: "#222", width: 1.8 },
  estimate: { color: "#222", width: 1.6, dash: "dot" },
  free: { color: "#c3c8ce", width: 4 },
  plan: { color: "#0072b2", width: 1.8, dash: "dash" },
  advice: { color: "#0072b2", width: 1.4 },
  setpoint: { color: "#009e73", width: 1.6, dash: "dot" },
  limit: { color: "#d55e00", width: 1 },
};

let state = null;
let heardAt = 0; // by performance.now(), so the two computers' clocks need not agree
let isSilent = false;
let chosen = null;
let shown = "";
let drawn = "";
const unfolded = new Set(); // the keys of the lists that the operator has opened

const byId = (id) => document.getElementById(id);

// Pyomo quotes an index that is a string of digits, as in level['2'].
const unquoted = (text) => text.replace(/([[(,])'([-+.\d]+)'(?=[\]),])/g, "$1$2");

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.map((child) => (typeof child === "string" ? unquoted(child) : child)));
  return made;
}

const row = (className, ...cells) => element("tr", className, ...cells.map((cell) => element("td", "", cell)));

function folded(key, summary, ...content) {
  const details = element("details", "", element("summary", "", summary), ...content);
  details.open = unfolded.has(key);
  details.ontoggle = () => (details.open ? unfolded.add(key) : unfolded.delete(key));
  return details;
}

function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

async function fetched(path) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(ANSWER_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// The header and the tab. They follow the clock too, so that a silent service is never shown as a healthy one.
function showHealth() {
  const hasSample = state !== null && state.sample !== null;
  const age = hasSample ? state.age + (performance.now() - heardAt) / 1000 : 0;
  const isLate = hasSample && (state.age > state.oldAfter || age > state.oldAfter + ANSWER_MS / 1000);
  const isOld = hasSample && (isSilent || isLate || state.isCutOff);
  const broken = hasSample && !isOld ? state.breachCount : 0;

  const alarms = isSilent ? ["The service does not answer."] : [...(state?.alarms ?? [])];
  if (isOld) alarms.unshift(`These data are old: the last sample was ${duration(age)} ago.`);
  if (broken) {
    const [{ name, value, limit }] = state.breaches;
    alarms.push(`${name} is ${value}, ${limit}.${broken > 1 ? ` In all, ${broken} limits are broken.` : ""}`);
  }
  const lines = alarms.map((words) => element("p", "", words));
  if (state !== null && !isOld && !isSilent) lines.push(...state.warnings.map((words) => element("p", "warning", words)));
  if (!hasSample && !lines.length) lines.push(element("p", "calm", "Waiting for the first sample."));
  if (byId("alarms").textContent !== lines.map((line) => line.textContent).join("")) {
    byId("alarms").replaceChildren(...lines);
  }
  document.body.classList.toggle("old", isOld);

  let condition = state?.condition ?? "waiting";
  if (isLate && condition !== "no control") condition = "no samples";
  if (isSilent) condition = "no answer";
  const isKnown = condition in STYLES;
  Object.assign(byId("status"), { className: isKnown ? STYLES[condition] : "stopped", textContent: condition });
  Object.assign(byId("mode"), { hidden: !isKnown || state === null, textContent: isKnown ? state?.mode : "" });
  document.title = `${state?.name ?? "dmpc"}: ${condition}${broken ? ", limit broken" : ""}`;
}

function showSubsystems() {
  const { subsystems } = state;
  const holder = byId("subsystems");
  holder.classList.toggle("many", subsystems.length > MANY_SUBSYSTEMS);
  // The buttons are kept, so that a click or the keyboard's focus survives an update.
  while (holder.children.length > subsystems.length) holder.lastChild.remove();
  subsystems.forEach(({ name, condition, reason, account }, at) => {
    const button = holder.children[at] ?? holder.appendChild(element("button"));
    if (button.textContent !== unquoted(name)) button.textContent = unquoted(name);
    Object.assign(button, { className: STYLES[condition], title: [condition, reason, account].filter(Boolean).join("\n") });
    button.setAttribute("aria-pressed", name === chosen);
    button.onclick = () => {
      chosen = name === chosen ? null : name;
      showSubsystems();
      showTrends().catch(() => {});
    };
  });
  const tally = CONDITIONS.map((condition) => [subsystems.filter((one) => one.condition === condition).length, condition]);
  byId("tally").textContent = tally.filter(([count]) => count).map((pair) => pair.join(" ")).join(", ");
  byId("reasons").replaceChildren(...stories(subsystems).map(story));
}

// In a large plant, subsystems with the same story share a row.
function stories(subsystems) {
  const alike = new Map();
  for (const one of subsystems) {
    const key = subsystems.length > MANY_SUBSYSTEMS ? JSON.stringify([one.condition, one.reason, one.account]) : one.name;
    if (!alike.has(key)) alike.set(key, { ...one, names: [] });
    alike.get(key).names.push(one.name);
  }
  return [...alike.values()].sort((a, b) => CONDITIONS.indexOf(a.condition) - CONDITIONS.indexOf(b.condition));
}

function story({ name, names, condition, reason, account }) {
  const who = names.length > 1 ? folded(`like ${name}`, `${name} and ${names.length - 1} more`, names.slice(1).join(", ")) : name;
  return row("", who, element("span", STYLES[condition], condition), element("div", "", element("b", "", reason), account));
}

function resource({ name, use, price, users, others, isPast, capacityAt }) {
  const stack = element("div", "stack");
  const key = element("p", "note");
  users.forEach((user, at) => {
    const [part, mark] = [element("div"), element("i")];
    part.style.width = `${100 * user.share}%`;
    part.style.background = mark.style.background = USER_COLOURS[at];
    stack.append(part);
    key.append(element("span", "", mark, `${user.name} ${user.use}`));
  });
  if (isPast) stack.appendChild(element("hr")).style.left = `${100 * capacityAt}%`;
  const used = element("span", isPast ? "broken" : "", isPast ? `${use}, past its capacity` : use);
  const title = element("p", "", element("b", "", name), used, element("span", "", `price ${price}`));
  const made = element("div", "resource", title, stack, key);
  if (others.length) {
    const list = element("p", "note", ...others.map((user) => element("span", "", `${user.name} ${user.use}`)));
    made.append(folded(`users of ${name}`, `The ${others.length} others`, list));
  }
  return made;
}

function fill(id, parts, isShown = parts.length > 0) {
  byId(`${id}-section`).hidden = !isShown;
  byId(id).replaceChildren(...parts);
}

// A service that has started again has no sample, and then nothing of the one before may stay.
function showOverview() {
  const { resources = [], breaches = [], givenUp = [], limits = [], prices = [] } = state;
  const hasSample = state.sample !== null;
  const counted = (rows, count = 0) => (count > rows.length ? `the first ${rows.length} of ${count}` : `${count || "none"}`);
  byId("name").textContent = state.name;
  byId("advice-key").hidden = state.writes;
  byId("sample").textContent = hasSample
    ? `Sample ${state.sample} at ${new Date(1000 * state.started).toLocaleTimeString()}, ${state.effort}`
    : "";
  showSubsystems();
  fill("breaches", breaches.map((one) => row("broken", one.name, one.value, one.limit)));
  fill("given-up", givenUp.map((one) => row("", one.name, one.limit, one.when)));
  fill("resources", resources.map(resource));
  const priced = (one) => (one.worth ? `a unit of room saves ${one.worth}` : "");
  fill("limits", limits.map((one) => row(one.broken ? "broken" : "", one.name, one.limit, one.when, priced(one))), hasSample);
  fill("prices", prices.map((one) => row("", one.name, one.price)));
  byId("breach-count").textContent = counted(breaches, state.breachCount);
  byId("limit-count").textContent = counted(limits, state.limitCount);
  byId("price-count").textContent = counted(prices, state.priceCount);
  byId("trends-section").hidden = !hasSample;
}

// A reading with a gap on each side makes no line, so it gets a dot.
const dots = (y) => y.map((value, at) => (value !== null && (y[at - 1] ?? null) === null && (y[at + 1] ?? null) === null ? 5 : 0));

function draw(figure, { name, now, lines, range }, span) {
  figure.firstChild.replaceChildren(element("span", "", name), element("b", now === "missing" ? "broken" : "", now));
  const traces = lines.map(({ role, x, y, held }) => ({
    x, y, name: role, line: { ...LINES[role], shape: held ? "hv" : "linear" },
    mode: dots(y).some(Boolean) ? "lines+markers" : "lines",
    marker: { size: dots(y), opacity: 1, line: { width: 0 } },
    hovertemplate: "%{y:.5~g} at %{x:.4~g}",
  }));
  const layout = {
    margin: { l: 48, r: 6, t: 4, b: 22 },
    showlegend: false,
    dragmode: false,
    font: { size: 11 },
    xaxis: { zerolinecolor: "#888", gridcolor: "#eceef0", range: [...span] },
    yaxis: { zeroline: false, gridcolor: "#eceef0", tickformat: ".6~g", automargin: true, range },
  };
  return Plotly.react(figure.lastChild, traces, layout, { displayModeBar: false, responsive: true });
}

async function showTrends() {
  const wanted = JSON.stringify([state.started, chosen]);
  if (wanted === drawn || typeof Plotly === "undefined") return;
  const asked = chosen;
  const { charts, more, axis, span, subsystem } = await fetched(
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
  byId("account").textContent = state.subsystems.find(({ name }) => name === subsystem)?.account ?? "";
  byId("axis").textContent = axis;
  await Promise.all(charts.map((chart, at) => draw(holder.children[at], chart, span)));
}

async function poll() {
  try {
    state = await fetched("state.json");
    [heardAt, isSilent] = [performance.now(), false];
    const news = JSON.stringify({ ...state, age: null });
    if (news !== shown) showOverview();
    shown = news;
    showHealth();
    await showTrends().catch(() => {}); // a large plant's first charts may take longer than an answer may
  } catch {
    isSilent = true;
  }
  showHealth();
  setTimeout(poll, POLL_MS);
}

poll();
setInterval(showHealth, POLL_MS);
