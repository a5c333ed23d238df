// Keeps the live page current. Each answer replaces the last, so nothing piles up here.
// Addresses are relative, so that the page also works under a path of a proxy's.
"use strict";

const PAUSE_MS = 500;
const LEAST_PAUSE_MS = 120;
const TIMEOUT_MS = 5000;
const FIXED_CHARTS = { anomalies: "anomaly", modes: "spectrum" };

const buttons = [...document.querySelectorAll("nav button")];
let lastAnswer = new Date();
let shownAsset;
let listedAssets;
let hurry = () => {};

// The tab and a fleet's chosen asset are in the address, so that they can be linked to.
const choices = () => new URLSearchParams(location.hash.slice(1));
const chosenAsset = () => choices().get("asset");
const chosenTab = () => buttons.map(({ dataset }) => dataset.tab).find((tab) => tab === choices().get("tab")) ?? "sensors";

function addressWith(key, value) {
  const chosen = choices();
  chosen.set(key, value);
  return `#${chosen}`;
}

function showTab() {
  for (const button of buttons) button.ariaCurrent = button.dataset.tab === chosenTab() ? "page" : null;
  for (const section of document.querySelectorAll("section")) section.hidden = section.dataset.tab !== chosenTab();
  hurry();
}

// The list is left alone unless it has changed, as that would close it in the user's hands.
function showFleet({ asset, assets, census }) {
  const select = byId("asset");
  byId("fleet").hidden = false;
  write(byId("census"), census);
  if (listedAssets !== (listedAssets = JSON.stringify(assets))) {
    assets.sort(([a], [b]) => alphabetical(a, b));
    select.replaceChildren(...assets.map(([name, label]) => new Option(label, name)));
  }
  if (select.value !== asset) select.value = asset;
  if (asset && chosenAsset() === null) location.replace(addressWith("asset", asset));
}

function show(run) {
  for (const id of ["headline", "extent", "counts", "events", "verdict", "score", "stretches"]) write(byId(id), run[id]);
  document.body.classList.toggle("abnormal", Boolean(run.abnormal));
  const opened = (packed) => ({ ...packed, series: charts.unpacked(packed.series), dated: run.dated, live: true });
  if (run.assets) showFleet(run);
  if (run.asset !== shownAsset) {
    for (const id of Object.values(FIXED_CHARTS)) if (byId(id).data) Plotly.purge(byId(id));
    sensorTable.clear();
  }
  shownAsset = run.asset;
  sensorTable.show(run.sensors, (element, packed) => charts.sensor(element, opened(packed)));
  if (run.anomaly) charts.anomaly(byId("anomaly"), opened(run.anomaly));
  if (run.modes) {
    byId("no-modes").hidden = run.modes.rows.length > 0;
    const rows = byId("modes").querySelector("tbody");
    while (rows.rows.length > run.modes.rows.length) rows.deleteRow(-1);
    run.modes.rows.forEach((cells, position) => {
      const row = rows.rows[position] ?? rows.insertRow();
      cells.forEach((text, column) => write(row.cells[column] ?? row.insertCell(), text));
    });
    charts.spectrum(byId("spectrum"), run.modes, { live: true });
  }
}

// Only the drawings in sight are asked for.
async function fetchRun() {
  // Without any user name and password that the address has, which `fetch` refuses.
  const url = new URL("data", location.origin + location.pathname);
  url.search = new URLSearchParams(chosenTab() === "sensors" ? sensorTable.wanted() : []);
  if (chosenTab() in FIXED_CHARTS) url.searchParams.append("chart", FIXED_CHARTS[chosenTab()]);
  if (chosenAsset()) url.searchParams.set("asset", chosenAsset());
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function update() {
  const asked = location.hash;
  const run = await fetchRun();
  if (run) lastAnswer = new Date();
  document.body.classList.toggle("lost", !run);
  const lost = `Lost the server. This is how things stood at ${lastAnswer.toLocaleString()}. Trying again…`;
  write(byId("alert"), run ? (run.trouble ? `Not healthy: ${run.trouble}` : "") : lost);
  if (run && asked === location.hash) show(run);
}

// One request at a time: a slow browser just asks less often, and a hidden one not at all.
async function keepUpdating() {
  for (;;) {
    const hurried = new Promise((resolve) => { hurry = () => setTimeout(resolve, LEAST_PAUSE_MS); });
    if (!document.hidden) await update().catch(reportError);
    await Promise.race([hurried, new Promise((resolve) => setTimeout(resolve, PAUSE_MS))]);
  }
}

byId("asset").addEventListener("change", ({ target }) => { location.hash = addressWith("asset", target.value); });
for (const button of buttons) button.addEventListener("click", () => { location.hash = addressWith("tab", button.dataset.tab); });
addEventListener("hashchange", showTab);
byId("sensors").addEventListener("wanted", () => hurry());
// The filter and the columns' titles stay in sight, beneath any alert.
new ResizeObserver(() => document.body.style.setProperty("--alert-height", `${byId("alert").offsetHeight}px`)).observe(byId("alert"));
showTab();
keepUpdating();
