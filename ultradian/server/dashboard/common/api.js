// Talking to the service. Addresses are relative, so that a proxy may serve it under a path.

const TIMEOUT_MS = 8000;

export async function request(path, query = {}, options = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  const url = given.length ? `${path}?${new URLSearchParams(given)}` : path;
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS), ...options });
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

// One subject's updates after a seq. Returns a function that stops them.
export function follow(subject, after, onUpdate, onLost) {
  const url = new URL(`ws?${new URLSearchParams({ subject, after })}`, location.href);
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

export const send = (path, body = {}, method = "POST") =>
  request(path, {}, { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
