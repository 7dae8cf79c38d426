// Logs in, and shows the page that the address names. The password stays in this page's memory only.

import { Session } from "./bolt.js";
import { byId } from "./dom.js";
import { QueryPage } from "./query-page.js";
import { Sidebar, addressOf } from "./sidebar.js";
import { ViewPage } from "./view-page.js";

/** @import { Account } from "./bolt.js" */

/** @param {Account} account */
async function open(account) {
  const session = new Session(account);
  await session.run("CALL db.ping()");
  byId("login").remove();
  byId("refusal").remove();
  byId("console").hidden = false;

  /** @type {ViewPage | undefined} */
  let viewPage;
  const queryPage = new QueryPage(account, () => sidebar.refresh());
  const sidebar = new Sidebar(session, ask);

  function navigate() {
    const view = new URLSearchParams(location.hash.slice(1)).get("view");
    viewPage?.stop();
    viewPage = view ? new ViewPage(account, view, (figures) => sidebar.showCount(figures)) : undefined;
    byId("view-page").hidden = !view;
    byId("query-page").hidden = Boolean(view);
    document.title = view ? `${view} · retegraph` : "retegraph";
    sidebar.mark(view ? addressOf(view) : "#");
    if (!viewPage) return queryPage.editor.focus();
    const page = viewPage;
    byId("read-view").onclick = () => (page.isKeyed ? offer : ask)(page.reading);
  }

  /** @param {string} query */
  function offer(query) {
    location.hash = "";
    queryPage.editor.show(query);
  }

  /** @param {string} query */
  function ask(query) {
    offer(query);
    queryPage.run();
  }

  addEventListener("hashchange", navigate);
  navigate();
  sidebar.keepFresh();
}

/** @param {Error} error */
function refuse(error) {
  byId("refusal").textContent = error.message;
}

function askForAccount() {
  const form = /** @type {HTMLFormElement} */ (byId("login"));
  const [[user, password], [submit]] = [form.querySelectorAll("input"), form.querySelectorAll("button")];
  form.onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    await open({ user: user.value, password: password.value }).catch(refuse);
    submit.disabled = false;
  };
  form.hidden = byId("log-out").hidden = false;
  byId("log-out").onclick = () => location.reload();
  user.focus();
}

fetch("settings.json")
  .then((response) => response.json())
  .then((settings) => (settings.authentication ? askForAccount() : open({ user: "console", password: "" })))
  .catch(refuse);
