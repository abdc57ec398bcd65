import { Sound } from "./audio/sound.js";
import { Phone } from "./phone.js";
import { Switchboard } from "./switchboard.js";
import { showAccounts } from "./views/accounts.js";
import { showCalls } from "./views/calls.js";
import { showDialer } from "./views/dialer.js";
import { showFrame } from "./views/frame.js";
import { showMessages } from "./views/messages.js";
import { showRecent } from "./views/recent.js";
import { showUnlock } from "./views/unlock.js";

const phone = new Phone();
const switchboard = new Switchboard(phone);
const app = { phone, switchboard, sound: new Sound(phone, switchboard) };

for (const show of [showUnlock, showFrame, showDialer, showCalls, showRecent, showMessages, showAccounts]) {
  phone.on("change", show(app));
}
phone.changed();
