// All that the app knows comes through here, from the gateway's public GraphQL API.

const ENDPOINT = new URL("../graphql", location.href).href;
const RECONNECT_MS = 2000;
const NEEDS_TOKEN = `# This needs the customer's token, which the portal shows.
# Without it, the demo answers as staff.
`;

/** Who is looking, and at what. Without a token the demo answers as staff. */
export const view = { token: null, hasMirror: false, currency: null };

const credentials = () => (view.token ? { Authorization: `Bearer ${view.token}` } : {});

/** Gives `data` and `errors`, also if the gateway cannot be reached. */
export async function ask(query, variables) {
  try {
    const headers = { "Content-Type": "application/json", ...credentials() };
    const body = JSON.stringify({ query, variables });
    return await (await fetch(ENDPOINT, { method: "POST", headers, body })).json();
  } catch {
    return { errors: [{ message: "The gateway does not answer. Is the demo still running?" }] };
  }
}

/** Speaks graphql-transport-ws, and connects again whenever the subscription ends. */
export function subscribe(query, handlers) {
  const socket = new WebSocket(ENDPOINT.replace(/^http/, "ws"), "graphql-transport-ws");
  const send = (message) => socket.send(JSON.stringify(message));
  socket.onopen = () => send({ type: "connection_init", payload: credentials() });
  socket.onmessage = ({ data }) => {
    const { type, payload } = JSON.parse(data);
    if (type === "connection_ack") {
      send({ type: "subscribe", id: "1", payload: { query } });
      handlers.onConnected();
    } else if (type === "next") handlers.onResult(payload);
    else if (type === "error" || type === "complete") socket.close();
  };
  socket.onclose = () => {
    handlers.onLost();
    setTimeout(() => subscribe(query, handlers), RECONNECT_MS);
  };
}

/** An address that opens the operation in GraphiQL. It never holds the token. */
export function inGraphiQL(query, variables = {}) {
  const linked = new URLSearchParams({
    query: (view.token ? NEEDS_TOKEN : "") + query,
    variables: JSON.stringify(variables, null, 2),
    ...(view.token && { needsToken: true }),
  });
  return `${ENDPOINT}#${linked}`;
}
