// Delay between requests. Trades update latency against load on the server.
const POLL_INTERVAL_MS = 1000;

const view = document.getElementById("view");
const disconnectedWarning = document.getElementById("disconnected-warning");
let displayedHtml = null;

/** Fetch the view, replace the page content if it changed, and schedule the next request. */
async function refreshView() {
  try {
    const response = await fetch("view", { cache: "no-store" });
    if (!response.ok) throw new Error(response.statusText);
    const html = await response.text();
    if (html !== displayedHtml) {
      // Safe to assign: the server escapes all text in this HTML.
      view.innerHTML = displayedHtml = html;
      document.title = `${view.querySelector("h1").textContent} · rydctl`;
    }
    disconnectedWarning.hidden = true;
  } catch {
    disconnectedWarning.hidden = false;
  }
  setTimeout(refreshView, POLL_INTERVAL_MS);
}

setTimeout(refreshView, POLL_INTERVAL_MS);
