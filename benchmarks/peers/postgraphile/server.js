// PostGraphile with the settings that its manual recommends for production, and an API key check.
import { createServer } from "node:http";
import { postgraphile } from "postgraphile";

const { API_KEY, DATABASE_URL, PORT } = process.env;

const handle = postgraphile(DATABASE_URL, "public", {
  disableDefaultMutations: true,
  disableQueryLog: true,
  dynamicJson: true,
  extendedErrors: ["errcode"],
  graphiql: false,
  ignoreIndexes: false,
  ignoreRBAC: false,
  legacyRelations: "omit",
  setofFunctionsContainNulls: false,
  simpleCollections: "both",
});

createServer((request, response) => {
  if (request.headers.authorization === `Bearer ${API_KEY}`) handle(request, response);
  else response.writeHead(401).end();
}).listen({ host: "127.0.0.1", port: Number(PORT) });
