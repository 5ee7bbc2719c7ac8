import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import Relay from "relay-runtime";
import { url } from "./support.js";

/** Runs relay-compiler on a folder of documents, and gives the ways to use them by name. */
export function compile(documents) {
  // relay-compiler wants the schema and its output below its own folder.
  const folder = `generated/${documents}`;
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  cpSync(documents, folder, { recursive: true });
  cpSync("../../schema.graphql", `${folder}/schema.graphql`);
  execFileSync(resolve("node_modules/.bin/relay-compiler"), { cwd: folder, stdio: "inherit" });

  // Its imports leave the extension out, for a bundler to find.
  for (const name of readdirSync(`${folder}/__generated__`)) {
    const path = `${folder}/__generated__/${name}`;
    writeFileSync(path, readFileSync(path, "utf8").replaceAll(".graphql';", ".graphql.js';"));
  }

  const compiled = async (name) => (await import(`./${folder}/__generated__/${name}.graphql.js`)).default;
  return {
    run: async (environment, name, variables) =>
      Relay.fetchQuery(environment, await compiled(name), variables).toPromise(),
    read: async (environment, name, reference) =>
      environment.lookup(Relay.getSelector(await compiled(name), reference)).data,
  };
}

export function newEnvironment() {
  const send = async ({ text }, variables) => {
    const body = JSON.stringify({ query: text, variables });
    return (await fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body })).json();
  };
  return new Relay.Environment({ network: Relay.Network.create(send) });
}
