#!/usr/bin/env node
// Lets py-solc-x drive the compiler from the `solc` npm package as if it were the native one.
// With SOLC_SMT_SOLVERS, a JSON list of commands, each query of the SMTChecker goes to them until one decides it.
const { spawnSync } = require("node:child_process");
const solc = require("solc");

function smtSolver(query) {
  for (const [command, ...flags] of JSON.parse(process.env.SOLC_SMT_SOLVERS)) {
    const answer = spawnSync(command, flags, { input: query, encoding: "utf8", maxBuffer: Infinity }).stdout;
    if (/^(un)?sat\b/.test(answer)) return { contents: answer };
  }
  return { contents: "unknown\n" };
}

if (process.argv.includes("--version")) {
  console.log(`solc, the solidity compiler commandline interface\nVersion: ${solc.version()}`);
} else {
  const callbacks = process.env.SOLC_SMT_SOLVERS ? { smtSolver } : {};
  process.stdout.write(solc.compile(require("node:fs").readFileSync(0, "utf8"), callbacks));
}
