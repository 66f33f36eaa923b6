// Talking to the service. Addresses are relative, so that a proxy may serve it under a path.

const TIMEOUT_MS = 8000;

// A list in the query repeats its key.
export function address(path, query) {
  const given = Object.entries(query).flatMap(([key, value]) => [value ?? []].flat().map((each) => [key, each]));
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

export async function request(path, query = {}, options = {}) {
  const response = await fetch(address(path, query), { signal: AbortSignal.timeout(TIMEOUT_MS), ...options });
  await throwIfRefused(response);
  return response.json();
}

// The error has the service's own words, or the status if a proxy answered instead.
export async function throwIfRefused(response) {
  if (response.ok) return;
  if (response.status === 401) location.assign("login");
  const content = await response.json().catch(() => null);
  throw new Error(typeof content?.detail === "string" ? content.detail : `the answer was ${response.status} ${response.statusText}`);
}

export const subjectPath = (name, rest) => `api/subjects/${encodeURIComponent(name)}/${rest}`;

// The address of a subject's page, which opens at the Unix time `at` if that is given.
export const subjectLink = (name, at) => address(`#/subject/${encodeURIComponent(name)}`, { at });

// One subject's updates, which `filter` may limit to those `after` a seq or of some `kind`s. Returns a function that stops them.
export function follow(subject, filter, onUpdate, onLost) {
  const url = new URL(address("ws", { subject, ...filter }), location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url);
  socket.onmessage = (message) => onUpdate(JSON.parse(message.data));
  socket.onclose = onLost;
  return () => {
    socket.onmessage = socket.onclose = null;
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  };
}

export function send(path, body = {}, method = "POST", timeoutMs = TIMEOUT_MS) {
  const headers = { "Content-Type": "application/json" };
  return request(path, {}, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(timeoutMs) });
}
