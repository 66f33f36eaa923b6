// An Arduino as the output of Ultradian's triggers. See docs/triggers.md.
//
// "A" sets the first pin high and "a" low, "B" and "b" the second, and so on. "1" and "0" are the first pin too.
// A computer that has crashed can send no "off", so a pin also goes low by itself after TIME_OUT_MS.

const unsigned long TIME_OUT_MS = 125000;  // a little longer than the trigger's max_duration
const long BAUD = 115200;
const byte PINS[] = {2, 3, 4, 5, 6, 7, 8, 9};  // up to 26. Not 13, which blinks as the board starts.
const byte LINES = sizeof(PINS);

bool isOn[LINES];
unsigned long onSinceMs[LINES];

void setLine(byte line, bool on) {
  if (on && !isOn[line]) {  // a repeated "on" does not put the time-out off
    onSinceMs[line] = millis();
  }
  isOn[line] = on;
  digitalWrite(PINS[line], on ? HIGH : LOW);
}

void obey(int letter) {
  if (letter == '1' || letter == '0') {
    setLine(0, letter == '1');
  } else if (letter >= 'A' && letter < 'A' + LINES) {
    setLine(letter - 'A', true);
  } else if (letter >= 'a' && letter < 'a' + LINES) {
    setLine(letter - 'a', false);
  }
}

void setup() {
  for (byte line = 0; line < LINES; line++) {
    setLine(line, false);
    pinMode(PINS[line], OUTPUT);
  }
  Serial.begin(BAUD);
}

void loop() {
  if (Serial.available() > 0) {
    obey(Serial.read());
  }
  for (byte line = 0; line < LINES; line++) {
    if (isOn[line] && millis() - onSinceMs[line] >= TIME_OUT_MS) {  // right even when millis() wraps round
      setLine(line, false);
    }
  }
}
