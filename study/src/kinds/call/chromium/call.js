// One end of a call. The lab carries its descriptions and candidates to the other end.

const SAMPLE_MS = 200;
const CAPTURE_TIME = "http://www.webrtc.org/experiments/rtp-hdrext/abs-capture-time";
const MS_FROM_1900_TO_1970 = 2208988800000;
const VIDEO_TICKS_PER_MS = 90;

const connection = new RTCPeerConnection({ bundlePolicy: "max-bundle" });
/** Each frame's capture and display since the last sample, in the link's seconds. */
let frames = [];

/**
 * @param {string} address this end's, on the link
 * @returns {Promise<{sdp: string, candidate: RTCIceCandidateInit}>}
 */
async function describe(address) {
  const found = new Promise((resolve, reject) => {
    connection.onicecandidate = ({ candidate }) => {
      if (candidate === null) reject(new Error(`it found no UDP candidate at ${address}`));
      else if (candidate.protocol === "udp" && candidate.address === address) {
        resolve(candidate.toJSON());
      }
    };
  });
  await connection.setLocalDescription();
  // Without candidates, nothing is sent before the flow starts.
  const sdp = connection.localDescription.sdp.replace(/^a=candidate:.*\r\n/gm, "");
  return { sdp, candidate: await found };
}

/** @param {{address: string, width: number, height: number, maxBps: number, audioBps: ?number}} call */
async function offer({ address, width, height, maxBps, audioBps }) {
  const untouched = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const audio = audioBps !== null && untouched;
  const video = { width, height, noiseSuppression: false };
  const camera = await navigator.mediaDevices.getUserMedia({ video, audio });
  for (const track of camera.getTracks()) {
    const maxBitrate = track.kind === "video" ? maxBps : audioBps;
    // With no stream in common, the picture does not wait for the sound.
    const sending = { direction: "sendonly", sendEncodings: [{ maxBitrate }] };
    askForCaptureTimes(connection.addTransceiver(track, sending));
  }
  return describe(address);
}

/** @param {{address: string, sdp: string}} offered */
async function answer({ address, sdp }) {
  connection.ontrack = ({ track, receiver }) => {
    if (track.kind === "video") watch(track, receiver);
    else Object.assign(new Audio(), { srcObject: new MediaStream([track]) }).play();
  };
  await connection.setRemoteDescription({ type: "offer", sdp });
  connection.getTransceivers().forEach(askForCaptureTimes);
  return describe(address);
}

/** @param {{sdp: string, kbps: {min: number, start: number, max: number}}} answered */
async function accept({ sdp, kbps }) {
  const limits = Object.entries(kbps).map(([name, rate]) => `x-google-${name}-bitrate=${rate}`);
  const limited = sdp.replace(/^a=rtpmap:(\d+) VP8.*\r\n/m, `$&a=fmtp:$1 ${limits.join(";")}\r\n`);
  await connection.setRemoteDescription({ type: "answer", sdp: limited });
  const sender = connection.getSenders().find(({ track }) => track.kind === "video");
  // The picture is tiny already.
  const degradationPreference = "maintain-resolution";
  await sender.setParameters({ ...sender.getParameters(), degradationPreference });
}

/** @param {RTCRtpTransceiver} transceiver */
function askForCaptureTimes(transceiver) {
  const extensions = transceiver.getHeaderExtensionsToNegotiate();
  extensions.find(({ uri }) => uri === CAPTURE_TIME).direction = "sendrecv";
  transceiver.setHeaderExtensionsToNegotiate(extensions);
}

/**
 * Both ends are on one machine, so the sender's wall clock is also the receiver's.
 * @param {RTCRtpReceiver} receiver
 * @returns {?{captured: number, rtpTimestamp: number}} with its capture in the link's seconds
 */
function latestFrame(receiver) {
  const [source] = receiver.getSynchronizationSources();
  if (source?.captureTimestamp === undefined) return null;
  const age = Date.now() + 0.5 - (source.captureTimestamp - MS_FROM_1900_TO_1970);
  return { captured: lab.now() - age / 1000, rtpTimestamp: source.rtpTimestamp };
}

/**
 * Takes frames as the jitter buffer and the decoder release them.
 * @param {MediaStreamTrack} track
 * @param {RTCRtpReceiver} receiver
 */
async function watch(track, receiver) {
  const { readable } = new MediaStreamTrackProcessor({ track, maxBufferSize: 30 });
  let known = null;
  for await (const frame of readable) {
    const [shown, { rtpTimestamp }] = [lab.now(), frame.metadata()];
    frame.close();
    known ??= latestFrame(receiver);
    const isKnown = known !== null && rtpTimestamp !== undefined;
    const later = isKnown ? ((rtpTimestamp - known.rtpTimestamp) | 0) / VIDEO_TICKS_PER_MS : NaN;
    frames.push({ shown, captured: isKnown ? known.captured + later / 1000 : null });
  }
}

/** @param {number} lag */
async function sample(lag) {
  const all = [...(await connection.getStats()).values()];
  const find = (type, kind) => all.find((it) => it.type === type && it.kind === kind) ?? {};
  const stream = (kind) => ({ ...find("inbound-rtp", kind), ...find("outbound-rtp", kind) });
  lab.report({
    at: lab.now(),
    lag,
    estimate: all.find((it) => it.availableOutgoingBitrate)?.availableOutgoingBitrate,
    captured: find("media-source", "video").frames,
    video: stream("video"),
    audio: stream("audio"),
    frames,
  });
  frames = [];
}

/** @param {RTCIceCandidateInit} candidate the other end's */
async function start(candidate) {
  await connection.addIceCandidate(candidate);
  lab.every(SAMPLE_MS, sample);
}
