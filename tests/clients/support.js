export const url = process.env.GATEWAY_URL;

/** Polls until the function gives something. The limit only ends a test that would hang. */
export async function eventually(find) {
  for (let tries = 0; tries < 3000; tries++) {
    const found = find();
    if (found) return found;
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  throw new Error("it never happened");
}

/** A fetch that notes each request in `seen`. */
export const watching = (seen) => (input, init) => {
  seen.push({ input: String(input), ...init });
  return fetch(input, init);
};
