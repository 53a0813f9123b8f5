// Starts Chromium, for tests of the status page.
import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';

/** `problems` collects script errors, and breaches of the content security policy. */
export async function openBrowser(t, options = {}) {
  const browser = await chromium.launch({
    executablePath: execFileSync('which', ['chromium']).toString().trim(),
    // The browser's own services must reach nothing.
    args: ['--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  });
  t.teardown(() => browser.close());
  const page = await browser.newPage(options);
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (message) => {
    if (/Content Security Policy|Trusted/.test(message.text())) problems.push(message.text());
  });
  return { page, problems };
}
