// Network namespaces on a private bridge, which has no way to the machine's own network. It needs root.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';

const ip = (line) => execFileSync('ip', line.split(' '));

/** Each host has its `address`, `command` to run something inside it, and `plug` to cut it off or put it back. */
export function createNetwork(t, count) {
  const hub = `pillion-${randomBytes(4).toString('hex')}`;
  const add = (name) => {
    ip(`netns add ${name}`);
    t.teardown(() => ip(`netns del ${name}`));
    ip(`-n ${name} link set lo up`);
  };
  add(hub);
  ip(`-n ${hub} link add bridge0 up type bridge`);
  return Array.from({ length: count }, (_, index) => {
    const [name, address] = [`${hub}-${index}`, `10.99.0.${index + 1}`];
    const plug = (on) =>
      ip(`-n ${hub} link set port${index} ${on ? 'master bridge0' : 'nomaster'} up`);
    add(name);
    ip(`-n ${hub} link add port${index} type veth peer name eth0 netns ${name}`);
    ip(`-n ${name} address add ${address}/24 dev eth0`);
    ip(`-n ${name} link set eth0 up`);
    plug(true);
    return { address, plug, command: (...words) => ['ip', 'netns', 'exec', name, ...words] };
  });
}
