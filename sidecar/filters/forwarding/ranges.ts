// Ranges of addresses, as in "10.0.0.0/8".
import { BlockList } from 'node:net';
import { within } from '../../model/resource.js';
import { Ip } from '../../net/ip.js';

export type RangeTest = (address: string) => boolean;

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}

export function compileRanges(field: string, ranges: readonly string[]): RangeTest {
  const list = new BlockList();
  for (const [index, range] of ranges.entries()) {
    within([field, index], () => {
      const [, address = '', bits] = /^([^/]+)\/(\d+)$/.exec(range) ?? [];
      if (Ip.parse(address) === undefined)
        throw new Error(`"${range}" is not a range like 10.0.0.0/8`);
      list.addSubnet(address, Number(bits), familyOf(address));
    });
  }
  return (address) => list.check(address, familyOf(address));
}
