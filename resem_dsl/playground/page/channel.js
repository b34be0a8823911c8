// One question at a time. A new one ends the last, whose answers are then never shown.

const GONE = "The playground has ended. Start it again with: resem playground";

export class Channel {
  #current = null;

  stop() {
    this.#current?.abort();
    this.#current = null;
  }

  get isBusy() {
    return this.#current !== null;
  }

  // `show` gets each event. The last has `is_done`.
  async ask(job, body, show, delay = 0) {
    this.stop();
    const own = (this.#current = new AbortController());
    await new Promise((resume) => setTimeout(resume, delay));
    for await (const event of events(job, body, own.signal)) {
      if (this.#current !== own) return;
      if (event.is_done) this.#current = null;
      show(event);
    }
  }
}

async function* events(job, body, signal) {
  try {
    const response = await fetch(`api/${job}`, { method: "POST", body: JSON.stringify(body), signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      const lines = (rest + part.value).split("\n");
      rest = lines.pop();
      for (const line of lines) yield JSON.parse(line);
    }
  } catch {
    // It was stopped, or the server is gone.
  }
  yield { problem: { message: GONE }, is_done: true };
}

export async function post(path, body) {
  try {
    return await (await fetch(`api/${path}`, { method: "POST", body })).json();
  } catch {
    return { problem: { message: GONE } };
  }
}
