// What the JavaScript tests share. tests/web/ecosystem.rs starts a server for each file and sets the variables.

const { RETEGRAPH_URI: URI, RETEGRAPH_CONSOLE: CONSOLE, RETEGRAPH_CHROMIUM: CHROMIUM } = process.env;
const [OWNER, READER] = [process.env.RETEGRAPH_AUTH, process.env.RETEGRAPH_AUTH_READER].map((account) =>
  /(.*?)\/(.*)/.exec(account).slice(1),
);

/** Names under .test lead to this machine, and no other name leads anywhere. */
function launch() {
  const rules = "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
  const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", `--host-resolver-rules=${rules}`];
  return require("playwright-core").chromium.launch({ executablePath: CHROMIUM, args });
}

module.exports = { CONSOLE, OWNER, READER, URI, launch };
