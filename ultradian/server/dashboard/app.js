// Keeps the page in step with the service, and shows the overview, the room or one subject.

import { request } from "./common/api.js";
import { ArmingSwitch } from "./common/arming.js";
import { el, fillWhenChanged, forgetColours, setText } from "./common/dom.js";
import { duration } from "./common/format.js";
import { Alerts, showHistory } from "./overview/alerts.js";
import { Overview } from "./overview/tiles.js";
import { Room } from "./room/room.js";
import { SubjectPage } from "./subject/page.js";

const POLL_MS = 1000;
const FEW_SUBJECTS = 6; // so few that their tiles and one subject's charts share the page
const byId = (id) => document.getElementById(id);

const overview = new Overview(byId("overview"));
const alerts = new Alerts(byId("alerts"), byId("sound"), refresh);
const room = new Room(byId("room"), refresh);
const arming = new ArmingSwitch(null, refresh);
byId("sound").before(arming.node);
let page = null;
let subjects = [];
let status = null;
let measures = null; // asked for anew after a lost connection, since a restart may have brought others
let lastHeard = Date.now();

// What the address asks for: the room, or a subject's `name` and perhaps the Unix time `at` which to open it.
function asked() {
  const [path, query] = location.hash.split("?");
  const at = Number(new URLSearchParams(query).get("at") ?? NaN);
  try {
    return { isRoom: path === "#/room", name: decodeURIComponent(path.match(/^#\/subject\/(.+)/)?.[1] ?? ""), at, path };
  } catch {
    return {};
  }
}

function render() {
  if (!status) return;
  const { isRoom, name, at, path } = asked();
  const active = subjects.filter((subject) => !subject.archived);
  const few = active.length <= FEW_SUBJECTS;
  const named = (wanted) => subjects.find((subject) => subject.subject === wanted);
  const begun = few ? active.filter((subject) => subject.session) : [];
  const shown = isRoom ? null : (named(name) ?? begun.find((subject) => subject.subject === page?.name) ?? begun[0]);
  if (page && page.name !== shown?.subject) {
    page.close();
    page = null;
  }
  document.body.dataset.view = isRoom ? "room" : named(name) ? "subject" : shown ? "both" : "overview";
  byId("to-overview").setAttribute("aria-current", !isRoom && "page");
  byId("to-room").setAttribute("aria-current", Boolean(isRoom) && "page");
  byId("overview").hidden = isRoom || (Boolean(shown) && !few);
  byId("room").hidden = !isRoom;
  byId("subject").hidden = !shown;
  if (!byId("overview").hidden) overview.render(active, status, shown?.subject, few);
  if (isRoom) room.refresh(subjects, status);
  else room.leave();
  if (shown) (page ??= new SubjectPage(byId("subject"), shown.subject, refresh)).refresh(shown, status);
  if (named(name) && Number.isFinite(at)) {
    history.replaceState(null, "", path);
    page.goTo(at);
  }
  alerts.render(status.alerts, status.silences, status.role);
  arming.refresh(status, status.role);
  byId("logout").hidden = !status.locked;
  showHistory(byId("history"));
  renderProblems(status.problems);
}

function renderProblems(problems) {
  const box = byId("problems");
  box.hidden = !problems.length;
  setText(box.querySelector("summary"), `Refused input and notices (${problems.length})`);
  fillWhenChanged(box.querySelector("ul"), problems, () =>
    problems.map((p) => el("li", {}, el("b", {}, p.origin), `: ${p.cause}`, p.count > 1 && ` (${p.count} times)`)),
  );
}

function showConnection(connected) {
  if (connected) lastHeard = Date.now();
  document.body.classList.toggle("offline", !connected);
  byId("lost").hidden = connected;
  const age = duration((Date.now() - lastHeard) / 1000);
  setText(byId("lost"), connected ? "" : `Connection lost. What you see is ${age} old. Trying again…`);
  setText(byId("connection"), connected ? "Connected" : "Not connected");
  byId("connection").classList.toggle("good", connected);
}

async function refresh() {
  const requests = ["subjects", "status", "alerts", "silences"].map((what) => request(`api/${what}`));
  const answers = await Promise.all([...requests, measures ?? request("api/measures")]).catch(() => null);
  showConnection(Boolean(answers));
  measures = answers?.[4] ?? null;
  if (!answers) return alerts.beep(); // a monitor that cannot be heard from is an alarm in itself
  subjects = answers[0];
  status = { ...answers[1], alerts: answers[2], silences: answers[3], measures };
  render();
}

function poll() {
  refresh().finally(() => setTimeout(poll, POLL_MS * (subjects.length > 50 ? 2 : 1)));
}

function applyTheme() {
  const theme = localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: light)").matches ? "light" : "dark");
  document.documentElement.dataset.theme = theme;
  setText(byId("theme"), theme === "dark" ? "Light theme" : "Dark theme");
  forgetColours();
  page?.draw();
  room.draw();
}

byId("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  applyTheme();
};
byId("history").ontoggle = render;
addEventListener("hashchange", () => {
  render();
  scrollTo(0, 0);
});
applyTheme();
poll();
