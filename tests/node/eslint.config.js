import js from "@eslint/js";

export default [
  js.configs.recommended,
  // TypeScript knows a browser's globals, and checks this script's names.
  { files: ["**/page.js"], languageOptions: { sourceType: "script" }, rules: { "no-undef": "off" } },
];
