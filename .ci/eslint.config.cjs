// CommonJS, so that NODE_PATH can find the packages under target/.
const js = require("@eslint/js");
const globals = require("globals");

const CONSOLE = ["server/src/http/console/*.js"];

module.exports = [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  { ignores: CONSOLE, languageOptions: { globals: globals.node } },
  { files: [...CONSOLE, "tests/drivers/ecosystem/*.cjs"], languageOptions: { globals: globals.browser } },
];
