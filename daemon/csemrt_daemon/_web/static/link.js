// The connection to the daemon, which pushes an overview every second.

const SILENCE_MS = 4500;
const GRACE_MS = 500;
const RETRY_MS = 1000;

/** Call `onOverview` with each push, and `onLost` whenever they stop. Never gives up. */
export function watch(onOverview, onLost) {
  const address = new URL("api/v1/events", document.baseURI);
  address.protocol = address.protocol.replace("http", "ws");
  address.hash = "";
  let lastTime;

  function connect() {
    const socket = new WebSocket(address);
    let timer = setTimeout(doubt, SILENCE_MS);

    // If it is the page that was busy, drawing a long line, the pushes are waiting their turn.
    function doubt() {
      timer = setTimeout(drop, GRACE_MS);
    }

    // A cut cable or a frozen daemon closes nothing, so silence counts as a loss too.
    function drop() {
      clearTimeout(timer);
      socket.onmessage = socket.onclose = null;
      socket.close();
      onLost();
      setTimeout(connect, RETRY_MS);
    }

    socket.onclose = drop;
    socket.onmessage = ({ data }) => {
      const overview = JSON.parse(data);
      if (!overview.time || overview.time === lastTime) return; // the server answers, but the pipeline has stopped
      lastTime = overview.time;
      clearTimeout(timer);
      timer = setTimeout(doubt, SILENCE_MS);
      onOverview(overview);
    };
  }

  connect();
}
