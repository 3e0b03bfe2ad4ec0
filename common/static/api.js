// The box's JSON API. A refusal is thrown as the object that the box sent.

export async function api(path, method = "GET", body = undefined) {
  let reply;
  try {
    reply = await fetch(`/api/${path}`, {
      method,
      headers: body ? { "Content-Type": "application/json" } : {},
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(method === "GET" ? 20000 : 90000),
    });
  } catch {
    throw { code: "offline" };
  }
  const answer = reply.status === 204 ? {} : await reply.json().catch(() => ({ code: "failed", detail: reply.statusText }));
  if (answer.code === "login") dispatchEvent(new Event("loggedout"));
  if (!reply.ok) throw answer;
  return answer;
}
