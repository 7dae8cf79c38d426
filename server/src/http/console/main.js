// Logs in, and shows the page that the address names. The password stays in this page's memory only.

import { Session, hasCode } from "./bolt.js";
import { byId } from "./dom.js";
import { QueryPage } from "./query-page.js";
import { Sidebar, addressOf } from "./sidebar.js";
import { ViewPage } from "./view-page.js";

/** @import { Account } from "./bolt.js" */

/** @param {Account} account */
async function open(account) {
  const session = new Session(account);
  // Fails for a user who may not read the graph.
  await session.run("MATCH (n) RETURN count(n)").catch((error) => {
    session.hangUp();
    throw error;
  });
  byId("login").remove();
  byId("refusal").remove();
  byId("console").hidden = false;

  /** @type {ViewPage | undefined} */
  let viewPage;
  const queryPage = new QueryPage(account, () => sidebar.refresh());
  const sidebar = new Sidebar(session, ask);
  sidebar.onTrouble = () => viewPage?.noteServer(sidebar.trouble);

  function navigate() {
    const view = new URLSearchParams(location.hash.slice(1)).get("view");
    viewPage?.stop();
    viewPage = view ? new ViewPage(account, view, (figures) => sidebar.showCount(figures)) : undefined;
    byId("view-page").hidden = !view;
    byId("query-page").hidden = Boolean(view);
    document.title = view ? `${view} · retegraph` : "retegraph";
    sidebar.mark(view ? addressOf(view) : "#");
    if (!viewPage) return queryPage.editor.focus();
    viewPage.noteServer(sidebar.trouble);
  }

  /** @param {string} query */
  function ask(query) {
    location.hash = "";
    queryPage.ask(query);
  }

  byId("read-view").onclick = () => {
    const { script = "", isWhole } = viewPage?.reading ?? {};
    if (isWhole) return ask(script);
    location.hash = "";
    queryPage.editor.show(script);
  };

  addEventListener("hashchange", navigate);
  navigate();
  sidebar.keepFresh();
}

/** @param {Error} error */
function refuse(error) {
  byId("refusal").textContent = error.message;
}

/** @type {(account: Account, password: string) => Promise<Account>} */
async function changePassword(account, password) {
  const session = new Session(account);
  const change = session.run("ALTER CURRENT USER SET PASSWORD FROM $old TO $new", {
    old: account.password,
    new: password,
  });
  await change.finally(() => session.hangUp());
  return { ...account, password };
}

function askForAccount() {
  const form = /** @type {HTMLFormElement} */ (byId("login"));
  const [[user, password, newPassword], [submit]] = [form.querySelectorAll("input"), form.querySelectorAll("button")];
  form.onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    try {
      let account = { user: user.value, password: password.value };
      if (newPassword.value) account = await changePassword(account, newPassword.value);
      [password.value, newPassword.value] = [account.password, ""];
      await open(account);
    } catch (error) {
      const mustChange = hasCode(error, "CredentialsExpired");
      if (mustChange) byId("new-password").hidden = false;
      refuse(mustChange ? new Error("Choose a new password to go on") : /** @type {Error} */ (error));
    }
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
