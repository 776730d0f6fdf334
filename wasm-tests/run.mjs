// Runs the cases of lib.rs: node run.mjs FILE.wasm

import { readFileSync } from "node:fs";

const module = new WebAssembly.Module(readFileSync(process.argv[2]));

/** The message with which the case fails, or null if it returns. */
function failure(name) {
  const { exports } = new WebAssembly.Instance(module);
  try {
    exports[name]();
    return null;
  } catch (trap) {
    const bytes = [];
    for (let byte; (byte = exports.panic_byte(bytes.length)); ) bytes.push(byte);
    return Buffer.from(bytes).toString() || String(trap);
  }
}

const judges = {
  works_: (message) => message === null,
  needs_clock_: (message) => message?.includes(".clock("),
};
const names = WebAssembly.Module.exports(module).map(({ name }) => name);
for (const [prefix, isRight] of Object.entries(judges)) {
  const cases = names.filter((name) => name.startsWith(prefix));
  if (cases.length === 0) throw new Error(`the module has no ${prefix} case`);
  for (const name of cases) {
    const message = failure(name);
    console.log(`${name} ... ${isRight(message) ? "ok" : `FAILED: ${message ?? "it returned"}`}`);
    if (!isRight(message)) process.exitCode = 1;
  }
}
