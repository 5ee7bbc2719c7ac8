// The token lives in its input and nowhere else, so it is gone when the page closes.
const token = document.getElementById("token");
const showCalls = document.getElementById("calls");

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
  const url = location.origin + location.pathname;
  return (request, options = {}) => {
    const sent = headers(options.headers);
    const wsClient = graphqlWs.createClient({ url: url.replace(/^http/, "ws"), connectionParams: sent });
    const { operationName, documentAST } = operationIn(request);
    const fetcher = GraphiQL.createFetcher({ url, wsClient });
    return fetcher({ ...request, operationName }, { ...options, documentAST, headers: sent });
  };
}

const root = ReactDOM.createRoot(document.getElementById("graphiql"));
const plugins = [GraphiQLPluginExplorer.explorerPlugin({ showAttribution: false })];

function render() {
  root.render(
    React.createElement(GraphiQL, {
      fetcher: newFetcher(), // A new one makes GraphiQL read the schema again, with the new token.
      plugins,
      defaultTabs: EXAMPLES.map((query) => ({ query })),
      shouldPersistHeaders: false,
    }),
  );
}

token.addEventListener("change", render);
render();
