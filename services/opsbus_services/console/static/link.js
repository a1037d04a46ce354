// The page's one connection to its gateway, and the newest of what has come over it.

import { $, toast } from "./dom.js";
import { Model } from "./model.js";

const SILENCE_MS = 3000; // the gateway speaks five times a second
const GIVE_UP_MS = 10000;
const RETRY_MS = 500;

/** By section: each topic, and `alarms`, `latency`, `pulse` and `model`. */
export const live = {};
export const session = { grid: "", role: "" };
const listeners = [];
let heardAt = -Infinity;

export const isConnected = () => performance.now() - heardAt < SILENCE_MS;
export const sincePulse = () => (performance.now() - heardAt) / 1000;
/** By the gateway's clock, which this machine's need not match. */
export const now = () => (live.pulse ? live.pulse.now + sincePulse() : Date.now() / 1000);
export const freshness = (topic) => live.pulse?.freshness[topic];
export const isCurrent = (topic) => Boolean(live[topic]?.converged && !freshness(topic)?.stale);
export const describe = (element) => live.model?.describe(element) ?? element;

export function whenChanged(sections, act) {
  listeners.push({ sections, act });
}

function take(news) {
  Object.assign(live, news);
  for (const { sections, act } of listeners) if (sections.some((name) => name in news)) act();
}

/** The answer, or an Error with the gateway's reason. */
export async function call(path, body, options) {
  const post = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(path, { ...post, ...options }).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (!response?.ok || !answer) throw Object.assign(new Error(answer?.reason ?? "the gateway does not answer"), { status: response?.status });
  return answer;
}

export const api = (topic, body) => call(`api/v1/${session.grid}/${topic}`, body);

export async function command(action, id, more) {
  const user = $("#user").value.trim();
  if (!user) {
    $("#user").focus();
    return toast("Give your name first, for the record.");
  }
  await api("command", { action, id, user, ...more }).catch((error) => toast(`Could not ${action}: ${error.message}`));
}

function signIn() {
  const dialog = $("#login");
  dialog.oncancel = (event) => event.preventDefault();
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onsubmit = async (event) => {
      event.preventDefault();
      const headers = { Authorization: `Bearer ${dialog.querySelector("input").value.trim()}` };
      try {
        resolve(await call("session", {}, { headers }));
        event.target.reset();
        dialog.close();
      } catch (error) {
        dialog.querySelector("p").textContent = error.status === 401 ? "That token is not known." : error.message;
      }
    };
  });
}

function listen() {
  const socket = new WebSocket(new URL("console/live", location.href.replace(/^http/, "ws")));
  let timer, wanted;
  return new Promise((resolve) => {
    const wait = () => {
      clearTimeout(timer);
      timer = setTimeout(resolve, GIVE_UP_MS);
    };
    wait();
    socket.onclose = resolve;
    socket.onmessage = ({ data }) => {
      const news = JSON.parse(data);
      const id = news.pulse?.model;
      if (id && live.model && id !== live.model.id) return location.reload(); // nothing of the old may stay
      if (id && !live.model && !wanted) wanted = call("console/model").then((columns) => take({ model: new Model(columns) }), () => (wanted = null));
      if (id) heardAt = performance.now();
      wait();
      take(news);
    };
  }).finally(() => {
    clearTimeout(timer);
    socket.onmessage = null;
    socket.close();
  });
}

export async function stayConnected() {
  for (;;) {
    const known = await call("session", null, { signal: AbortSignal.timeout(GIVE_UP_MS) }).catch(() => null);
    if (known) {
      Object.assign(session, known.role === "stranger" ? await signIn() : known);
      await listen();
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
