const lead = document.getElementById("lead");

function fill(body, rows) {
  body.replaceChildren();
  for (const values of rows) {
    const row = body.insertRow();
    for (const value of values) row.insertCell().textContent = value;
  }
}

async function refresh() {
  const state = await (await fetch("state.json")).json();
  lead.textContent = state.lead;
  fill(document.querySelector("tbody"), state.rows);
  await draw(document.querySelector(".plot"), state.figure);
  setTimeout(watch, 1000);
}

function watch() {
  refresh().catch(() => { lead.textContent = "The run has ended. " + lead.textContent; });
}

watch();
