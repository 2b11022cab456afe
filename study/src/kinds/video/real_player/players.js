// Sets each player up as a flow asks. What the flow leaves open stays at the player's default.

/**
 * @typedef {object} Session
 * @property {"dash.js" | "hls.js" | "shaka"} player
 * @property {string} manifest
 * @property {number[]} bandwidths each level's, in bit/s
 * @property {number} parts of a chunk
 * @property {number} chunkSeconds
 * @property {number} length in seconds
 * @property {boolean} hasAudio
 * @property {boolean} hasAgent whether the lab picks the levels
 * @property {?number} startLevel
 * @property {?number} maxBuffer in seconds
 * @property {?number} startupBuffer in seconds
 * @property {?number} liveDelay in seconds
 * @property {?{target: number, speedChange: number, maxDrift: ?number}} catchUp
 * @property {{from: number, to: number}[]} seeks
 * @property {?boolean} abandon
 * @property {?boolean} replace
 * @property {object} settings the user's, in the player's own terms
 */

/** @type {Record<string, (session: Session) => (manifest: string) => unknown>} */
const PLAYERS = { "dash.js": dashJs, "hls.js": hlsJs, shaka: shakaPlayer };

/** @param {Session} session */
function dashJs(session) {
  const player = dashjs.MediaPlayer().create();
  const set = (streaming) => player.updateSettings({ streaming });
  // It asks for a chunk once that would fit its target; the lab's player, once under its cap.
  const setCap = (cap) => {
    const target = cap + session.chunkSeconds;
    const buffer = { bufferTimeAtTopQuality: target, bufferTimeAtTopQualityLongForm: target };
    set({ buffer: { ...buffer, bufferTimeDefault: target } });
  };
  player.clearDefaultUTCTimingSources();
  set({ utcSynchronization: { enabled: false } });
  if (session.maxBuffer !== null) setCap(session.maxBuffer);
  if (session.replace !== null) set({ buffer: { fastSwitchEnabled: session.replace } });
  if (session.abandon !== null) {
    set({ abr: { rules: { abandonRequestsRule: { active: session.abandon } } } });
  }
  if (session.startLevel !== null) {
    const kbps = session.bandwidths[session.startLevel] / 1000;
    set({ abr: { initialBitrate: { video: kbps } } });
  }
  if (session.liveDelay !== null) {
    const { target = session.liveDelay, speedChange, maxDrift } = session.catchUp ?? {};
    const playbackRate = { min: -speedChange, max: speedChange };
    const catchUp = { enabled: true, playbackRate, maxDrift: maxDrift ?? 0 };
    set({ delay: { liveDelay: target }, liveCatchup: session.catchUp ? catchUp : { enabled: false } });
  }
  if (session.hasAgent) {
    const own = Object.keys(player.getSettings().streaming.abr.rules);
    const off = own.filter((it) => it !== "abandonRequestsRule").map((it) => [it, { active: false }]);
    set({ abr: { rules: Object.fromEntries(off) } });
    // The pause in rising after an abandonment belongs to dash.js's own rule.
    if (!session.abandon) set({ abandonLoadTimeout: 0 });
    const rule = agentRule(setCap);
    player.addABRCustomRule("qualitySwitchRules", "LabRule", rule);
    player.addABRCustomRule("abandonFragmentRules", "LabAbandonRule", rule);
  }
  player.updateSettings(session.settings);
  streaming.cap = () => {
    const { bufferTimeDefault, bufferTimeAtTopQuality } = player.getSettings().streaming.buffer;
    return Math.max(bufferTimeDefault, bufferTimeAtTopQuality) - session.chunkSeconds;
  };
  player.on(dashjs.MediaPlayer.events.ERROR, ({ error }) => gaveUp(error?.message ?? error));
  player.initialize(video, undefined, session.startupBuffer === null);
  return (manifest) => player.attachSource(manifest, 0);
}

/**
 * A rule of dash.js that asks the lab's agent: once for each chunk, and during a download if it wants.
 * @param {(cap: number) => void} setCap
 */
function agentRule(setCap) {
  let [decided, answer, lastAsked] = [-1, {}, 0];
  const request = (rules, level) => {
    const levels = rules.getAbrController().getPossibleVoRepresentations(rules.getMediaInfo(), true);
    const representation = levels.find(({ id }) => id === `video/${level}`) ?? null;
    return { representation, priority: 0.5, reason: {}, rule: "LabRule" };
  };
  const getSwitchRequest = (rules) => {
    if (rules.getMediaType() !== "video") return request(rules, null);
    if (decided !== turns) {
      [decided, answer, lastAsked] = [turns, lab.ask(stamped("decide")), lab.now()];
      if (answer.maxBuffer !== null) setCap(answer.maxBuffer);
    }
    return request(rules, answer.level);
  };
  const shouldAbandon = (rules) => {
    const isDue = lab.now() >= lastAsked + (answer.progressInterval ?? Infinity);
    const { index, mediaType } = rules.getCurrentRequest();
    if (!isDue || mediaType !== "video" || Number.isNaN(index)) return request(rules, null);
    lastAsked = lab.now();
    const { level } = lab.ask(stamped("progress", { progress: [...progress] }));
    answer.level = level ?? answer.level;
    return request(rules, level);
  };
  return () => ({ create: () => ({ getClassName: () => "LabRule", getSwitchRequest, shouldAbandon }) });
}

/** @param {Session} session */
function hlsJs({ startLevel, maxBuffer, liveDelay, settings }) {
  const player = new Hls({
    startPosition: 0,
    ...(startLevel !== null && { startLevel }),
    ...(maxBuffer !== null && { maxBufferLength: maxBuffer, maxMaxBufferLength: maxBuffer }),
    ...(liveDelay !== null && { liveSyncDuration: liveDelay }),
    ...settings,
  });
  player.on(Hls.Events.ERROR, (_, { fatal, details }) => fatal && gaveUp(details));
  streaming.cap = () => player.maxBufferLength;
  player.attachMedia(video);
  return (manifest) => player.loadSource(manifest);
}

/** @param {Session} session */
async function shakaPlayer({ maxBuffer, settings }) {
  const player = new shaka.Player();
  // Otherwise it starts from the browser's guess at the machine's own network.
  player.configure("abr.useNetworkInformation", false);
  if (maxBuffer !== null) player.configure("streaming.bufferingGoal", maxBuffer);
  if (!player.configure(settings)) throw new Error("shaka does not take these settings");
  const fail = ({ code, severity }) => {
    const name = Object.keys(shaka.util.Error.Code).find((it) => shaka.util.Error.Code[it] === code);
    if (severity === shaka.util.Error.Severity.CRITICAL) gaveUp(name ?? code);
  };
  player.addEventListener("error", ({ detail }) => fail(detail));
  streaming.cap = () => player.getConfiguration().streaming.bufferingGoal;
  await player.attach(video);
  return (manifest) => player.load(manifest, 0).catch(fail);
}

/** @type {() => void} */
let start;

/**
 * Does all that needs no network, so that it takes none of the link's time.
 * @param {Session} session
 */
async function prepare(session) {
  document.body.append(video);
  Object.assign(video, { width: 64, height: 36 });
  streaming.parts = session.parts;
  const load = await PLAYERS[session.player](session);
  start = () => {
    watchPicture(session);
    load(session.manifest);
  };
}
