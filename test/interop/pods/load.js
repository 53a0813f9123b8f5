// Posts to a URL until SIGTERM. No proxy may send a POST twice, so one that is lost shows.
const CLIENTS = 8;
const TIME_LIMIT = 120_000;
const answers = new Map();
const failures = [];
let running = true;
const stop = () => (running = false);
process.on('SIGTERM', stop);
setTimeout(stop, TIME_LIMIT).unref();

async function post() {
  const response = await fetch(process.argv[2], { method: 'POST' });
  if (!response.ok) throw new Error(await response.text());
  const path = (await response.json()).map(({ name }) => name).join(' ');
  answers.set(path, (answers.get(path) ?? 0) + 1);
  if (answers.get(path) === 20) console.log(`steady: ${path}`);
}

async function client() {
  while (running)
    await post().catch(({ message }) => failures.length < 10 && failures.push(message));
}

await Promise.all(Array.from({ length: CLIENTS }, client));
console.log(`failures: ${JSON.stringify(failures)}`);
