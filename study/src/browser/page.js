// The page's end of the pipe to the lab. The lab defines `sendToLab`, and a flow's script `start`.

const lab = {
  /** The page's clock at the link's time zero, in ms. */
  zero: 0,
  reports: 0,
  /** How long the page has waited for answers, in ms. */
  waited: 0,

  /** @param {number} wallZero the link's time zero, in ms since 1970 */
  begin(wallZero) {
    // Date.now() rounds down.
    lab.zero = performance.now() - (Date.now() + 0.5 - wallZero);
  },

  /** @returns {number} the link's time, in seconds */
  now() {
    return (performance.now() - lab.zero) / 1000;
  },

  /** @param {object} report */
  report(report) {
    lab.reports += 1;
    sendToLab(JSON.stringify(report));
  },

  /**
   * Holds the page's thread until the lab answers, as a rule inside a player must.
   * @param {object} question
   * @returns {any}
   */
  ask(question) {
    const began = performance.now();
    const answer = prompt(JSON.stringify([lab.reports, question]));
    lab.waited += performance.now() - began;
    return JSON.parse(answer);
  },

  /**
   * @param {number} period in ms
   * @param {(lag: number) => void} tick is told how late it is, in seconds, waits for answers aside
   */
  every(period, tick) {
    let last = performance.now() - lab.waited;
    setInterval(() => {
      const now = performance.now() - lab.waited;
      tick(Math.max(now - last - period, 0) / 1000);
      last = now;
    }, period);
  },
};
