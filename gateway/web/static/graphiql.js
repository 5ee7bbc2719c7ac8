// The token lives in its input and nowhere else, so it is gone when the page closes.
const token = document.getElementById("token");
const showCalls = document.getElementById("calls");
const statusLine = document.getElementById("status");
const url = location.origin + location.pathname;
// A link may bring an operation, as in /graphql#query=...&variables=... It is shown, never run.
const linked = new URLSearchParams(location.hash.slice(1));

function headers(own) {
  const credential = token.value.trim().replace(/^bearer\s+/i, "");
  return {
    ...(credential && { Authorization: `Bearer ${credential}` }),
    ...(showCalls.checked && { "X-Provider-Calls": "true" }),
    ...own,
  };
}

// Just after a change of tab, GraphiQL still names the operation of the tab before.
function operationIn({ query, operationName }) {
  const { parse, getOperationAST } = GraphiQL.GraphQL;
  try {
    const documentAST = parse(query);
    const operation = getOperationAST(documentAST, operationName) ?? getOperationAST(documentAST);
    return { documentAST, operationName: operation?.name?.value };
  } catch {
    return { operationName }; // The gateway will say what is wrong with it.
  }
}

function newFetcher() {
  return (request, options = {}) => {
    const sent = headers(options.headers);
    const wsClient = graphqlWs.createClient({ url: url.replace(/^http/, "ws"), connectionParams: sent });
    const { operationName, documentAST } = operationIn(request);
    const fetcher = GraphiQL.createFetcher({ url, wsClient });
    return fetcher({ ...request, operationName }, { ...options, documentAST, headers: sent });
  };
}

function tabs() {
  const examples = EXAMPLES.map((query) => ({ query }));
  if (!linked.has("query")) return { defaultTabs: examples };
  // Stored tabs would take the link's place, so it gets a storage that ends with the page.
  const items = new Map([["graphiql:editorFlex", "1.6"]]);
  const storage = {
    getItem: (key) => items.get(key) ?? null,
    setItem: (key, value) => items.set(key, value),
    removeItem: (key) => items.delete(key),
  };
  const [query, variables] = [linked.get("query"), linked.get("variables") ?? ""];
  return { defaultTabs: [{ query, variables }, ...examples], variables, storage };
}

/** Why the gateway refuses the token, or the lack of one. Null if it does not. */
async function refusal() {
  let sent;
  try {
    sent = new Headers(headers({ "Content-Type": "application/json" }));
  } catch {
    return "The token has a character that no header can hold.";
  }
  const body = JSON.stringify({ query: "{ __typename }" });
  const response = await fetch(url, { method: "POST", headers: sent, body }).catch(() => null);
  if (response?.status !== 401) return null; // GraphiQL shows any other failure itself.
  if (!sent.has("Authorization")) return "This gateway needs a token.";
  const answer = await response.json().catch(() => null);
  return answer?.errors?.[0]?.message ?? "The token was refused.";
}

const root = ReactDOM.createRoot(document.getElementById("graphiql"));
const plugins = [GraphiQLPluginExplorer.explorerPlugin({ showAttribution: false })];
const settings = { plugins, shouldPersistHeaders: false, ...tabs() };
let attempts = 0;
root.render(null);

async function connect() {
  const attempt = ++attempts;
  const refused = await refusal();
  if (attempt !== attempts) return;
  const isWanted = linked.has("needsToken") && !token.value.trim();
  const problem = refused ?? (isWanted ? "This query is meant to run with a token." : null);
  statusLine.textContent = problem ? `${problem} Paste one into the Token field, and press Enter.` : "";
  if (problem) token.focus();
  // A new fetcher makes GraphiQL read the schema again, with the new token.
  if (!refused) root.render(React.createElement(GraphiQL, { ...settings, fetcher: newFetcher() }));
}

token.addEventListener("change", connect);
addEventListener("hashchange", () => location.reload());
connect();
