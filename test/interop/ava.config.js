import usual from '../../ava.config.js';

export default { ...usual, files: ['test/interop/**/*.test.js'], timeout: '10m' };
