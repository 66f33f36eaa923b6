// Keeps the page in step with the service, and shows the overview or one subject.

import { Alerts, showHistory } from "./overview/alerts.js";
import { request } from "./common/api.js";
import { el, fillWhenChanged, forgetColours, setText } from "./common/dom.js";
import { duration } from "./common/format.js";
import { Overview } from "./overview/tiles.js";
import { SubjectPage } from "./subject/page.js";

const POLL_MS = 1000;
const FEW_SUBJECTS = 6; // so few that their tiles and one subject's charts share the page
const byId = (id) => document.getElementById(id);

const overview = new Overview(byId("overview"));
const alerts = new Alerts(byId("alerts"), byId("sound"), refresh);
let page = null;
let subjects = [];
let status = null;
let measures = null; // asked for anew after a lost connection, since a restart may have brought others
let lastHeard = Date.now();

function chosenName() {
  try {
    return decodeURIComponent(location.hash.match(/^#\/subject\/(.+)/)?.[1] ?? "");
  } catch {
    return "";
  }
}

function render() {
  if (!status) return;
  const few = subjects.length <= FEW_SUBJECTS;
  const named = (name) => subjects.find((subject) => subject.subject === name);
  const shown = named(chosenName()) ?? (few ? (named(page?.session && page.name) ?? subjects.find((s) => s.session)) : null);
  if (page && page.name !== shown?.subject) {
    page.close();
    page = null;
  }
  byId("overview").hidden = Boolean(shown) && !few;
  byId("subject").hidden = !shown;
  if (!byId("overview").hidden) overview.render(subjects, status, shown?.subject, few);
  if (shown) (page ??= new SubjectPage(byId("subject"), shown)).refresh(shown, status);
  alerts.render(status.alerts, status.silences, status.role);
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
  const asked = ["subjects", "status", "alerts", "silences"].map((what) => request(`api/${what}`));
  const answers = await Promise.all([...asked, measures ?? request("api/measures")]).catch(() => null);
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
}

byId("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  applyTheme();
};
byId("history").ontoggle = render;
addEventListener("hashchange", render);
applyTheme();
poll();
