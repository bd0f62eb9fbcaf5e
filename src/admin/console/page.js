// Whatever the gate reports may have been written by a peer or an agent. It only ever becomes text.
"use strict";

/**
 * @typedef {{id: string, actions: string[], resources: string[], effects: string,
 *   external_calls: string, conditions?: {rate_limit?: string}}} Capability
 * @typedef {{id: string, role: string, peer: string, expires_at: string, scope: Capability[]}} Session
 * @typedef {{name: string, unit: string, limit: number, spent: number, held: number, left: number}} Budget
 * @typedef {{summary: string, with: string, asked_at: string, approve: string, deny: string}} Approval
 * @typedef {{time: string, verdict: string, direction: string, code: string, detail: string,
 *   method?: string, url?: string, peer?: string}} Refusal
 * @typedef {{agent_id: string | null, mode: string, policy: {loaded_at: string, error: string | null},
 *   store_error?: string, session_count: number, sessions: Session[], budgets: Budget[],
 *   approvals: Approval[], refusals: Refusal[]}} Status
 */

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {string} style
 * @param {...(Node | string)} content
 */
function element(tag, style, ...content) {
  const made = document.createElement(tag);
  made.className = style;
  // Characters that hide or reorder text could make one name pass for another.
  const visible = (/** @type {string} */ text) => text.replace(/[\p{Cc}\p{Cf}]/gu, "\ufffd");
  made.append(...content.map((part) => (typeof part === "string" ? visible(part) : part)));
  return made;
}

const strong = (/** @type {string} */ text) => element("strong", "", text);
const line = (/** @type {string} */ text) => element("p", "", text);
const quiet = (/** @type {string} */ text) => element("p", "quiet", text);
const code = (/** @type {string} */ text) => element("code", "", text);
const clock = (/** @type {string} */ time) => new Date(time).toLocaleTimeString();

/**
 * @param {Node[]} left
 * @param {Node[]} right
 */
const row = (left, right) =>
  element("div", "row", element("div", "", ...left), element("div", "", ...right));

/** @param {Approval} question */
const approval = (question) =>
  row(
    [strong(question.summary), quiet(`with ${question.with}`), quiet(`since ${clock(question.asked_at)}`)],
    [code(question.approve), code(question.deny)],
  );

/** @param {Budget} account */
function budget(account) {
  const cents = account.unit === "tokens" ? 0 : 2;
  const number = (/** @type {number} */ value) =>
    value.toLocaleString("en", {
      minimumFractionDigits: cents,
      maximumFractionDigits: value < 0.1 ? 6 : cents,
    });
  const parts = /** @type {const} */ (["spent", "held", "left"]);
  const bars = parts.slice(0, 2).map((part) => {
    const bar = element("div", part);
    bar.style.width = `${(100 * account[part]) / (account.limit || 1)}%`;
    return bar;
  });
  const legend = parts.map((part) =>
    element("span", "", element("span", `key ${part}`), `${number(account[part])} ${part}`),
  );
  return row(
    [strong(account.name), quiet(`${number(account.limit)} ${account.unit}`)],
    [element("div", "bar", ...bars), element("p", "legend", ...legend)],
  );
}

/** @param {Session} live */
function session(live) {
  const role = live.role === "responder" ? "calls this agent" : "is called by this agent";
  const scope = live.scope.flatMap((each) => {
    const limits = [each.effects, `external calls ${each.external_calls}`, each.conditions?.rate_limit];
    return [
      line(`${each.id}: ${each.actions.join(", ")} on ${each.resources.join(", ")}`),
      quiet(limits.filter(Boolean).join(" · ")),
    ];
  });
  return row([strong(live.peer), quiet(`${role}, until ${clock(live.expires_at)}`), code(live.id)], scope);
}

/** @param {Refusal} refused */
function refusal(refused) {
  const waived = refused.verdict === "observe" && "let through";
  const facts = [clock(refused.time), refused.direction, waived].filter(Boolean).join(" · ");
  return row(
    [element("p", "bad", refused.code), quiet(facts), quiet(refused.peer ?? "")],
    [code(`${refused.method ?? ""} ${refused.url ?? ""}`), line(refused.detail)],
  );
}

/** @type {Map<string, string>} */
const shown = new Map();

/**
 * Leaves a list alone unless it has changed, so that a selected command stays selected.
 * @template T
 * @param {string} id
 * @param {T[]} items
 * @param {(item: T) => Node} render
 * @param {string} otherwise
 */
function fill(id, items, render, otherwise) {
  if (shown.get(id) !== JSON.stringify(items)) {
    shown.set(id, JSON.stringify(items));
    byId(id).replaceChildren(...items.map(render));
    if (!items.length && otherwise) byId(id).append(quiet(otherwise));
  }
}

/** @param {...(string | false | null | undefined)} problems */
const warn = (...problems) =>
  fill("problems", problems.filter(Boolean), (problem) => element("p", "bad", String(problem)), "");

async function refresh() {
  const token = sessionStorage.getItem("token");
  const reply = await fetch("api/status", { headers: { Authorization: `Bearer ${token}` } });
  byId("login").hidden = reply.ok;
  /** @type {HTMLElement} */ (document.querySelector("main")).hidden = !reply.ok;
  if (!reply.ok) return warn(token && "The gate does not take this token.");

  /** @type {Status} */
  const status = await reply.json();
  const facts = [status.agent_id, `mode: ${status.mode}`, `policy of ${clock(status.policy.loaded_at)}`];
  byId("agent").replaceChildren(element("span", "", facts.filter(Boolean).join(" · ")));
  warn(
    status.policy.error && `The changed policy is not in force: ${status.policy.error}`,
    status.store_error && `The store is unavailable: ${status.store_error}`,
    status.session_count > status.sessions.length &&
      `Only ${status.sessions.length} of ${status.session_count} sessions are shown.`,
  );
  fill("approvals", status.approvals, approval, "Nothing is waiting.");
  fill("budgets", status.budgets, budget, "No budget applies.");
  fill("sessions", status.sessions, session, "There is no session.");
  fill("refusals", status.refusals, refusal, "Nothing has been refused.");
}

const update = () => refresh().catch(() => warn("The gate does not answer. This may be out of date."));

/** @param {string} token */
function enter(token) {
  if (token) sessionStorage.setItem("token", token.replace(/[^!-~]/g, ""));
  history.replaceState(null, "", location.pathname);
  update();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  enter(byId("token").value);
});
addEventListener("hashchange", () => enter(location.hash.slice(1)));
enter(location.hash.slice(1));
setInterval(update, 2000);
