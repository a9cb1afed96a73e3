// Asks the server. The token travels in a header and nowhere else.

const KEY = `fractile-token ${location.pathname}`;
let token = stored((storage) => storage.getItem(KEY));

/** A browser may forbid storage; the token then lasts until the page is loaded again. */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

export const needsToken = () => "secured" in document.body.dataset && !token;

export function setToken(given) {
  token = given && /^[!-~]+$/.test(given.trim()) ? given.trim() : null;
  stored((storage) => (token ? storage.setItem(KEY, token) : storage.removeItem(KEY)));
}

/** `status` is that of HTTP, or 0 if there was no answer. */
export class Failure extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function address(route, parameters) {
  const query = new URLSearchParams();
  for (const [key, given] of Object.entries(parameters)) {
    for (const value of [given ?? []].flat()) query.append(key, value);
  }
  return `${route}?${query}`;
}

export async function get(url, seconds = 60) {
  let response, body;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    response = await fetch(url, { headers, cache: "no-store", signal: AbortSignal.timeout(seconds * 1000) });
    body = await response.text();
  } catch {
    throw new Failure(0, "the server does not answer");
  }
  const kind = response.headers.get("content-type");
  if (response.ok && kind === "application/json") return unpack(JSON.parse(body));
  if (kind === "application/problem+json") throw new Failure(response.status, JSON.parse(body).detail);
  throw new Failure(response.status, `the server's address answered with status ${response.status}`);
}

/** Turns what packing.py made, anywhere in a document, back into arrays. */
async function unpack(value) {
  if (typeof value?.float64 === "string") return Array.from(new Float64Array(decode(value.float64).buffer));
  if (typeof value?.uint32 === "string") {
    const stream = new Blob([decode(value.uint32)]).stream().pipeThrough(new DecompressionStream("deflate"));
    const integers = new Uint32Array(await new Response(stream).arrayBuffer());
    for (let at = 1; at < integers.length; at += 1) integers[at] += integers[at - 1];
    return integers;
  }
  if (typeof value !== "object" || value === null) return value;
  for (const [key, part] of Object.entries(value)) {
    if (typeof part === "object") value[key] = await unpack(part);
  }
  return value;
}

function decode(base64) {
  const text = atob(base64);
  const octets = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at += 1) octets[at] = text.charCodeAt(at);
  return octets;
}
