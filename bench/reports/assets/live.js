const STALE_S = 5;
const lead = document.getElementById("lead");
const banner = lead.parentNode.insertBefore(document.createElement("div"), lead);
let measuredAt = null, connected = false, ended = null;

function fill(body, rows) {
  body.replaceChildren();
  for (const values of rows) {
    const row = body.insertRow();
    for (const value of values) row.insertCell().textContent = value;
  }
}

function fillHeadlines(list, figures) {
  list.replaceChildren();
  for (const [name, value] of figures) {
    const box = list.appendChild(document.createElement("div"));
    box.appendChild(document.createElement("dt")).textContent = name;
    box.appendChild(document.createElement("dd")).textContent = value;
  }
}

// Only the run itself can say that it has ended. Silence is shown as silence.
function showBanner() {
  const age = measuredAt === null ? null : Math.round((performance.now() - measuredAt) / 1000);
  let [tone, text] = ["live", `Live. The data are ${age} s old.`];
  if (ended) [tone, text] = [ended.good ? "good" : "bad", ended.text];
  else if (age === null) [tone, text] = ["", "Connecting."];
  else if (!connected)
    [tone, text] = ["bad", `No connection. The data are ${age} s old, and the run may still be going.`];
  else if (age > STALE_S) [tone, text] = ["bad", `No new data for ${age} s.`];
  banner.className = `banner ${tone}`;
  banner.textContent = text;
}

async function refresh() {
  try {
    const state = await (await fetch("state.json", {signal: AbortSignal.timeout(5000)})).json();
    [measuredAt, connected, ended] = [performance.now() - 1000 * state.age_s, true, state.ended];
    lead.textContent = state.lead;
    fillHeadlines(document.querySelector(".headlines"), state.headlines);
    fill(document.querySelector("tbody"), state.rows);
    await draw(document.querySelector(".plot"), state.figure);
  } catch {
    connected = false;
  }
  showBanner();
  if (!ended) setTimeout(refresh, 1000);
}

setInterval(showBanner, 1000);
refresh();
