import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";

function run(program, ...flags) {
  const { status, stdout, stderr } = spawnSync(`node_modules/.bin/${program}`, flags, { encoding: "utf8" });
  assert.equal(status, 0, stdout + stderr);
}

test("the generated TypeScript compiles with our scalars", () => {
  run("graphql-codegen", "--config", "codegen/codegen.yml");
  const strictly = ["--noEmit", "--strict", "--skipLibCheck", "--target", "es2022", "--moduleResolution", "bundler"];
  run("tsc", ...strictly, "codegen/usage.ts");
});
