// Watches any player from outside: its requests, and whether the picture moves.

const TICK_MS = 100;
/** Buffers and the playhead may be this far from where a chunk begins or ends. */
const SLACK_SECONDS = 0.1;
const DRY_SECONDS = 0.04;
const AMPLE_SECONDS = 1;
const SEGMENT = /\/(video|audio)\/(\d+)\/(\d+)\.m4s/;

const video = document.createElement("video");
/** The bytes so far of each request for a segment that is under way, by its number. */
const progress = new Map();
let requests = 0;
/** Counts the chunks of video that have come and the seeks, after each of which a level is chosen. */
let turns = 0;
/** How many parts a chunk comes in, and the most buffer at which the player asks for one. */
const streaming = { parts: 1, cap: () => 0 };

/**
 * @param {string} type
 * @param {object} fields
 */
function stamped(type, fields = {}) {
  return { type, at: lab.now(), position: video.currentTime, ...fields };
}

/** @param {unknown} reason why the player will not go on */
function gaveUp(reason) {
  lab.report(stamped("gave_up", { reason: String(reason) }));
}

/**
 * @param {string} url
 * @returns {?{received: (bytes: number) => void, ended: (whole: boolean) => void}} null unless it is a segment's
 */
function trackRequest(url) {
  const match = SEGMENT.exec(url);
  if (!match) return null;
  const [id, audio] = [requests++, match[1] === "audio"];
  const [level, chunk] = [Number(match[2]), Number(match[3])];
  // When each block came, and how many bytes there were then.
  const arrivals = [[lab.now(), 0]];
  progress.set(id, 0);
  lab.report(stamped("requested", { id, audio, level, chunk, cap: streaming.cap() }));
  return {
    received(bytes) {
      if (!progress.has(id)) return;
      progress.set(id, bytes);
      arrivals.push([lab.now(), bytes]);
    },
    ended(whole) {
      if (!progress.has(id)) return;
      if (whole && !audio) turns += 1;
      const idle = whole ? idleTime(arrivals) : 0;
      lab.report(stamped("ended", { id, whole, bytes: progress.get(id), idle }));
      progress.delete(id);
    },
  };
}

/**
 * The time that a chunk's download spent waiting for its parts to be made. Only a block that went on
 * with a part shows the link's pace; one that began a part is taken to have come at that pace too.
 * @param {[number, number][]} arrivals
 * @returns {number} in seconds
 */
function idleTime(arrivals) {
  if (streaming.parts === 1) return 0;
  const [[start], [end, size]] = [arrivals[0], arrivals.at(-1)];
  const isBetweenParts = (bytes) => {
    const part = Math.round((bytes * streaming.parts) / size);
    return bytes === Math.floor((size * part) / streaming.parts);
  };
  let [busy, timed] = [0, 0];
  arrivals.slice(1).forEach(([at, bytes], index) => {
    const [before, had] = arrivals[index];
    if (!isBetweenParts(had)) [busy, timed] = [busy + at - before, timed + bytes - had];
  });
  // Parts that each came in one block give no pace, so the whole time counts.
  return timed > 0 ? Math.max(end - start - (busy * size) / timed, 0) : 0;
}

window.XMLHttpRequest = class extends XMLHttpRequest {
  #url = "";
  #request = null;

  constructor() {
    super();
    // These come before the player's own listeners, which may already make the next request.
    this.addEventListener("progress", ({ loaded }) => this.#request?.received(loaded));
    this.addEventListener("readystatechange", () => {
      if (this.readyState !== this.DONE) return;
      if (this.status === 200) this.#request?.received(this.response?.byteLength ?? 0);
      this.#request?.ended(this.status === 200);
    });
  }

  open(method, url, ...rest) {
    this.#url = String(url);
    super.open(method, url, ...rest);
  }

  send(body) {
    this.#request = trackRequest(this.#url);
    super.send(body);
  }
};

const plainFetch = window.fetch;
window.fetch = async (resource, options) => {
  const request = trackRequest(resource.url ?? String(resource));
  const count = async (response) => {
    let bytes = 0;
    for await (const block of response.body) request.received((bytes += block.byteLength));
    request.ended(response.ok);
  };
  const responding = plainFetch(resource, options);
  if (request) responding.then((it) => count(it.clone())).catch(() => request.ended(false));
  return responding;
};

/** @returns {number} the seconds that can be played from here, of audio and video both */
function playable() {
  const { buffered, currentTime } = video;
  for (let range = 0; range < buffered.length; range++) {
    if (buffered.start(range) <= currentTime + SLACK_SECONDS && currentTime <= buffered.end(range)) {
      return buffered.end(range) - currentTime;
    }
  }
  return 0;
}

/**
 * Chromium would play the sound on for 3 s under a frozen picture, which hides that much of every
 * stall. This stops the clock where the buffer ends, unseen by the player.
 * @param {number} length the video's, in seconds
 * @returns {() => boolean} looks again, and says whether the clock is stopped
 */
function stopWhenDry(length) {
  const native = Object.getOwnPropertyDescriptor(HTMLMediaElement.prototype, "playbackRate");
  let [speed, isDry, timer] = [video.playbackRate, false, 0];
  const look = () => {
    const left = playable();
    const isLast = video.currentTime + left > length - SLACK_SECONDS;
    isDry = left < DRY_SECONDS && !isLast;
    if (native.get.call(video) !== (isDry ? 0 : speed)) native.set.call(video, isDry ? 0 : speed);
    clearTimeout(timer);
    if (!isDry && !isLast && speed > 0) timer = setTimeout(look, (1000 * (left - DRY_SECONDS / 2)) / speed);
    return isDry;
  };
  Object.defineProperty(video, "playbackRate", {
    get: () => speed,
    set(wanted) {
      speed = wanted;
      look();
    },
  });
  const { addSourceBuffer } = MediaSource.prototype;
  MediaSource.prototype.addSourceBuffer = function (type) {
    const buffer = addSourceBuffer.call(this, type);
    buffer.addEventListener("updateend", look);
    return buffer;
  };
  return look;
}

/**
 * Reports the picture, and does what the viewer would: starts it, and seeks.
 * @param {Session} session
 */
function watchPicture({ hasAudio, startupBuffer, length, seeks }) {
  let lastSpeed = 0;
  const isDry = hasAudio ? stopWhenDry(length) : () => false;
  const wantedSpeed = () => (video.paused || video.seeking ? 0 : video.playbackRate);
  const look = (event) => {
    if (video.ended) return;
    // A decoder that is late is no stall of the network's. The lab finds it in the playhead's pace.
    const isLate = lastSpeed > 0 && playable() > AMPLE_SECONDS;
    const hasData = !isDry() && (video.readyState >= video.HAVE_FUTURE_DATA || isLate);
    const wanted = Math.min(startupBuffer ?? 0, length - video.currentTime) - SLACK_SECONDS;
    if (video.paused && hasData && playable() >= wanted) video.play().catch(() => {});
    const speed = hasData ? wantedSpeed() : 0;
    if (speed !== lastSpeed || event?.type === "seeking") {
      lab.report(speed > 0 ? stamped("playing", { speed }) : stamped("still"));
    }
    lastSpeed = speed;
  };
  const seekIfDue = () => {
    if (seeks.length === 0 || lastSpeed === 0) return;
    if (video.currentTime < seeks[0].from - SLACK_SECONDS) return;
    if (startupBuffer !== null) video.pause();
    video.currentTime = seeks.shift().to;
    [turns, lastSpeed] = [turns + 1, 0];
    lab.report(stamped("seeking"));
  };
  for (const type of ["canplay", "playing", "waiting", "ratechange", "seeking", "seeked", "pause"]) {
    video.addEventListener(type, look);
  }
  lab.every(TICK_MS, (lag) => {
    seekIfDue();
    look();
    const speed = video.ended ? 0 : wantedSpeed();
    lab.report(stamped("tick", { lag, speed, playable: playable(), progress: [...progress] }));
  });
}
